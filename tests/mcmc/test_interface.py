"""What goes into `sample`, what comes out, and what it says."""

import dataclasses
import itertools
import os
import pickle
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from quiet import but_compiling
from torch.distributions import Bernoulli, Normal

from seamline import SeamlineError, mcmc
from seamline.mcmc import compiled_nuts

nutpie = pytest.importorskip("nutpie")

SAMPLERS = ["nuts", "gibbs", "metropolis"]
STEPS = np.random.default_rng(0).normal(np.repeat([0, 9, 3], [15, 20, 10]), 0.5)
SHORT = {"draws": 50, "tune": 30, "chains": 2}


def squares(values, mean):
    return -((values - mean) ** 2) / 2


@pytest.mark.parametrize(
    "settings",
    [{"sampler": name} for name in SAMPLERS]
    + [{"likelihood": squares, "prior": {"mean": Normal(0, 10)}, "draws": 10, "tune": 10}],
)
def test_the_seed_fixes_the_draws(settings):
    first, again, other = (
        mcmc.sample(STEPS, 3, seed=seed, **SHORT | settings).posterior for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)
    assert not np.array_equal(first["mean"][0], first["mean"][1])


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("segments", [1, 2, 6])
def test_no_segment_is_empty(sampler, segments):
    data = mcmc.sample(STEPS[:6], segments, sampler=sampler, **SHORT)
    changepoints = data.posterior["changepoints"].values
    assert changepoints.shape == (2, 50, segments - 1)
    assert changepoints.dtype.kind == "i"
    assert (np.diff(changepoints, prepend=0, append=6) > 0).all()
    result = mcmc.to_segmentation(data)
    assert result.change_probs.sum() == pytest.approx(segments - 1)
    assert result.intervals().shape == (segments - 1, 2)


def test_a_saved_result_converts_to_the_common_one(tmp_path):
    times = pd.date_range("2024-01-01", periods=45, freq="h")
    frame = pd.DataFrame({"when": times, "flow": STEPS, "idle": 1, "load": np.cos(range(0, 90, 2))})
    frame.to_csv(tmp_path / "pump.csv", index=False)
    data = mcmc.sample(tmp_path / "pump.csv", 3, sampler="gibbs", time="when", scale=[0.5, 9, 1])
    data.to_netcdf(tmp_path / "pump.nc")
    saved = type(data).from_netcdf(tmp_path / "pump.nc")
    result = pickle.loads(pickle.dumps(mcmc.to_segmentation(saved)))
    assert result.series.columns == ["flow", "load"]
    assert (result.series.time == times).all()
    assert result.changepoints == [15, 35]
    assert result.regimes.tolist() == [0] * 15 + [1] * 20 + [2] * 10
    assert result.intervals().tolist() == [[15, 15], [35, 35]]
    assert result.sample(2, seed=0) == [[15, 35]] * 2
    assert result.traces["mean[1, flow]"].shape == (4, 1000)
    assert result.diagnostics.loc["mean[1, load]", "sd"] == pytest.approx(20**-0.5, rel=0.1)
    assert not result.warnings


@pytest.mark.parametrize(("unit", "origin"), [(1e-20, 0), (1e12, 0), (1, 1e9)])
def test_default_priors_follow_the_units(unit, origin):
    plain, moved = (
        mcmc.to_segmentation(mcmc.sample(values, 4, sampler="gibbs"))
        for values in (STEPS, STEPS * unit + origin)
    )
    np.testing.assert_allclose(moved.change_probs, plain.change_probs, atol=0.05)
    means = [each.diagnostics.loc["mean[1]", "mean"] for each in (plain, moved)]
    assert (means[1] - origin) / unit == pytest.approx(means[0], abs=0.5)


def test_the_default_prior_does_not_shrink_large_counts():
    counts = np.random.default_rng(0).poisson(np.repeat([4000, 5000], 10))
    rates = mcmc.sample(counts, 2, "poisson", "gibbs").posterior["rate"].mean(["chain", "draw"])
    np.testing.assert_allclose(rates, counts.reshape(2, 10).mean(axis=1), rtol=0.001)


@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_runs_of_equal_readings(sampler, likelihood):
    data = mcmc.sample(np.repeat([0, 20, 0], 200), 3, likelihood, sampler, **SHORT)
    assert (data.posterior["changepoints"] == [200, 400]).all()
    flat = mcmc.sample(np.zeros(30), 2, likelihood, sampler, **SHORT)
    assert all(np.isfinite(each).all() for each in flat.posterior.values())


def test_few_draws_and_one_chain_are_reported(caplog):
    mcmc.sample(STEPS, 3, sampler="gibbs", chains=1, draws=20)
    assert "effective sample size" in caplog.text
    assert "One chain" in caplog.text


def test_divergences_are_reported(caplog):
    data = mcmc.sample(STEPS, 3, target_accept=0.01, **SHORT)
    count = int(data.sample_stats["diverging"].sum())
    assert mcmc.to_segmentation(data).divergences == count > 0
    assert f"{count} of 100 NUTS steps diverged" in caplog.text


def test_a_changepoint_that_should_have_moved_is_reported():
    data = mcmc.sample(STEPS[:15], 2, sampler="gibbs")
    data.posterior["changepoints"][:] = 7
    assert any("never moved" in doubt for doubt in mcmc.to_segmentation(data).warnings)


OWN = {"likelihood": squares, "prior": {"mean": Normal(0, 1)}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"segments": None}, "number of segments"),
        ({"segments": 46}, "segments"),
        ({"data": [STEPS, STEPS]}, "holds 2"),
        ({"sampler": "hmc"}, "'gibbs'"),
        ({"likelihood": "cauchy"}, "'poisson'"),
        ({"likelihood": "poisson"}, "ount"),
        ({"draws": 0}, "draws"),
        ({"chains": 1.5}, "chains"),
        ({"seed": -1}, "seed"),
        ({"target_accept": 1}, "target_accept"),
        ({"scale": 0}, "positive"),
        ({"scale": [1, 2]}, "each channel"),
        ({"prior": (0, 1)}, "map parameter names"),
        ({"prior": {"rate": (1, 1)}}, "mean and scale"),
        ({"prior": {"mean": (0, -1)}}, "must be positive"),
        ({"prior": {"mean": 3}}, "centre"),
        ({"prior": {"mean": Normal(0, 1)}}, "PyTorch function"),
        ({"shared": ["scale"]}, "PyTorch function"),
        (OWN | {"prior": None}, "needs a prior"),
        (OWN | {"sampler": "gibbs"}, "sampler='nuts'"),
        (OWN | {"shared": ["slope"]}, "no prior"),
        (OWN | {"prior": {"mean": (0, 1)}}, "torch.distributions"),
        (OWN | {"prior": {"mean": Bernoulli(0.5)}}, "continuous"),
        (OWN | {"prior": {"level": Normal(0, 1)}}, "level by name"),
        (OWN | {"likelihood": lambda values, mean: mean.sum()}, r"\(45, 3\)"),
        (OWN | {"likelihood": lambda values, mean: torch.zeros(45, 3)}, "no gradient"),
        (OWN | {"likelihood": lambda values, mean: values * mean * np.nan}, "not finite"),
    ],
)
def test_bad_input_gets_one_clear_line(settings, message):
    with pytest.raises(SeamlineError, match=message) as caught:
        mcmc.sample(**{"data": STEPS, "segments": 3} | settings)
    assert "\n" not in str(caught.value)


def test_an_error_in_the_users_function_reaches_them_as_it_is(capfd):
    calls = itertools.count()

    def likelihood(values, mean):
        if next(calls) > 400:
            raise KeyError("midway")
        return squares(values, mean)

    with pytest.raises(KeyError, match="midway"):
        mcmc.sample(STEPS, 2, likelihood, prior={"mean": Normal(0, 10)})
    assert capfd.readouterr().err == ""


def test_only_nuts_needs_nutpie(monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    with pytest.raises(SeamlineError, match=r"seamline\[mcmc\]"):
        mcmc.sample(STEPS, 3)
    assert mcmc.to_segmentation(mcmc.sample(STEPS, 3, sampler="gibbs")).changepoints == [15, 35]


def test_a_nutpie_that_lacks_a_package_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / "nutpie.py").write_text("import a_package_that_it_needs")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "nutpie")
    with pytest.raises(SeamlineError, match=r"is installed, but .*a_package_that_it_needs"):
        mcmc.sample(STEPS, 3)


def refuse(*_, **__):
    raise RuntimeError("changed")


@pytest.mark.parametrize(
    ("fields", "methods", "fits"),
    [
        (["further"], {}, True),
        ([], {"__post_init__": refuse}, False),
        ([], {"_make_model": refuse}, False),
    ],
)
def test_the_draws_do_not_depend_on_nutpies_private_class(fields, methods, fits, monkeypatch):
    monkeypatch.setattr(compiled_nuts, "_private_class_fits", True)
    usual = mcmc.sample(STEPS, 3, **SHORT)
    assert compiled_nuts._private_class_fits
    bases = (nutpie.compile_pymc.CompiledPyMCModel,)
    changed = dataclasses.make_dataclass(
        "Changed", fields, bases=bases, namespace=methods, frozen=True, kw_only=True
    )
    monkeypatch.setattr(nutpie.compile_pymc, "CompiledPyMCModel", changed)
    found = mcmc.sample(STEPS, 3, **SHORT)
    assert found.posterior.equals(usual.posterior) and found.sample_stats.equals(usual.sample_stats)
    assert compiled_nuts._private_class_fits == fits


def test_a_nutpie_that_fits_in_neither_way_is_not_called_missing(monkeypatch):
    monkeypatch.setattr(nutpie, "sample", refuse)
    with pytest.raises(SeamlineError, match=r"^NUTS failed in nutpie \S+ \(changed\). Use sampler"):
        mcmc.sample(STEPS, 3, **SHORT)


def test_a_fresh_process_is_silent_and_leaves_pytorch_alone(tmp_path):
    # With no usable cache folder, ArviZ first fails to import and then gives its daily notice.
    cache = tmp_path / "cache"
    cache.touch()
    code = (
        "import sys, seamline.data; seamline.mcmc.sample(seamline.data.coal(), 2, 'poisson');"
        " assert 'torch' not in sys.modules"
    )
    env = os.environ | {"XDG_CACHE_HOME": str(cache), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert (done.returncode, done.stdout, but_compiling(done.stderr)) == (0, "", "")


def test_inputs_and_categories_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(SeamlineError, match="inputs or categories"):
        mcmc.sample(rng.normal(size=(40, 2)), 2, inputs=[0])
    with pytest.raises(SeamlineError, match="inputs or categories"):
        mcmc.sample(rng.choice(["on", "off"], 40), 2)
