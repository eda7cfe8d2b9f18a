"""Every sampler against posteriors worked out by enumeration and quadrature."""

from functools import cache
from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from seamline import mcmc
from seamline.data import coal

pytest.importorskip("nutpie")

NAN = np.nan
READINGS = np.array(
    [
        [0.31, -0.52, NAN, 2.43, 1.64, 3.15, 0.96, NAN, 1.207],
        [10.2, 11.93, 9.14, 10.85, NAN, 14.06, 12.57, NAN, 8.911],
    ]
).T
COUNTS = np.array([[0, 1, NAN, 6, 4, 7, 2, NAN, 1], [3, 0, 2, 2, NAN, 9, 5, NAN, 0]]).T
MODELS = {
    "gaussian": (READINGS, {"prior": {"mean": ([1, 11], [2, 3]), "scale": (0.1, 0.5)}}),
    "known scale": (READINGS, {"scale": [0.8, 1.5], "prior": {"mean": ([1, 11], [2, 3])}}),
    "poisson": (COUNTS, {"likelihood": "poisson", "prior": {"rate": (1.5, [0.5, 0.4])}}),
}


def grid_of(model, channel):
    """Parameter values on a grid, their log prior weights, and a cell's log density at each."""
    if model == "poisson":
        rate = np.exp(np.linspace(-9, 4, 600))
        log_prior = stats.gamma(1.5, scale=1 / [0.5, 0.4][channel]).logpdf(rate) + np.log(rate)
        return {"rate": rate}, log_prior, stats.poisson(rate).logpmf
    prior = stats.norm([1, 11][channel], [2, 3][channel])
    mean = np.linspace(*prior.ppf([1e-6, 1 - 1e-6]), 300)
    if model == "known scale":
        return {"mean": mean}, prior.logpdf(mean), stats.norm(mean, [0.8, 1.5][channel]).logpdf
    mean, log_scale = (each.ravel() for each in np.meshgrid(mean, np.linspace(-2.3, 2.5, 40)))
    log_prior = prior.logpdf(mean) + stats.norm(0.1, 0.5).logpdf(log_scale)
    scale = np.exp(log_scale)
    return {"mean": mean, "scale": scale}, log_prior, stats.norm(mean, scale).logpdf


@cache
def brute_force(model):
    """With three segments: each row's change probability, and each quantity's mean."""
    values = MODELS[model][0]
    placings = np.array(list(combinations(range(1, len(values)), 2)))
    log_weights, means = np.zeros(len(placings)), {}
    for channel in range(2):
        grids, log_prior, density = grid_of(model, channel)
        cells = np.nan_to_num([density(value) for value in values[:, channel]])
        for index, placing in enumerate(placings):
            for segment, (start, end) in enumerate(pairwise([0, *placing, len(values)])):
                joint = log_prior + cells[start:end].sum(axis=0)
                log_weights[index] += logsumexp(joint)
                for name, grid in grids.items():
                    means.setdefault((name, segment, channel), []).append(softmax(joint) @ grid)
    weights = softmax(log_weights)
    change_probs = np.bincount(placings.ravel(), weights.repeat(2), len(values))
    return change_probs, {key: weights @ each for key, each in means.items()}, weights @ placings


def assert_matches_brute_force(data, model):
    change_probs, means, changepoints = brute_force(model)
    result = mcmc.to_segmentation(data)
    columns = result.series.columns
    expected = {f"{name}[{i}, {columns[c]}]": mean for (name, i, c), mean in means.items()}
    expected |= {f"changepoints[{k}]": mean for k, mean in enumerate(changepoints)}
    table = result.diagnostics.loc[list(expected)]
    assert len(table) == len(result.diagnostics)
    assert table.ess_bulk.min() > 100
    assert (abs(table["mean"] - list(expected.values())) < 4.5 * table.mcse_mean).all()
    np.testing.assert_allclose(result.change_probs, change_probs, atol=0.05)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("sampler", "relocate"),
    [("nuts", True), ("nuts", False), ("gibbs", True), ("gibbs", False), ("metropolis", False)],
)
def test_matches_brute_force_with_two_channels_and_missing_cells(model, sampler, relocate):
    values, settings = MODELS[model]
    draws = 5000 if sampler == "gibbs" else 600
    lengths = {"draws": draws, "tune": 100}
    data = mcmc.sample(values, 3, sampler=sampler, relocate=relocate, **lengths, **settings)
    assert_matches_brute_force(data, model)


@pytest.mark.parametrize("model", MODELS)
def test_relocation_alone_keeps_the_posterior_whatever_the_shortlist(model):
    from seamline.data import read
    from seamline.mcmc.builtin import build_model
    from seamline.mcmc.gibbs import start_chain
    from seamline.mcmc.relocate import relocate

    values, settings = MODELS[model]
    likelihood = settings.get("likelihood", "gaussian")
    built = build_model(read(values)[0], likelihood, settings["prior"], settings.get("scale"))
    chances = np.array([0.5, 0.9, 0.2, 0.3, 1.0, 0.2, 0.7, 0.3, 0.9])
    state = start_chain(built.segments, chances, 3, np.random.default_rng(0))
    batches, moves = np.zeros((40, len(values))), 800
    for shares in batches:
        for _ in range(moves):
            relocate(built.segments, chances, *state)
            shares[state.edges[1:-1]] += 1 / moves
    assert (abs(batches.mean(axis=0) - brute_force(model)[0]) <= 4 * stats.sem(batches)).all()


def test_a_short_leg_of_nuts_keeps_its_target():
    from seamline.data import read
    from seamline.mcmc.builtin import build_model
    from seamline.mcmc.compiled_nuts import fixed_leg

    # One segment of two rows that average to the prior's centre: a Gaussian posterior about 0.
    rng, prior_widths = np.random.default_rng(0), np.geomspace(0.01, 100, 20)
    series = read(np.tile([[-1.0], [1.0]], 20))[0]
    model = build_model(series, "gaussian", {"mean": (0, prior_widths)}, 1).segments
    widths = (2 + prior_widths**-2) ** -0.5
    starts = rng.normal(0, widths, (300, 20))
    legs = [fixed_leg(model, start, widths, 0.6, 2, rng) for start in starts]
    ends = np.array([points[-1] for points, _ in legs])
    assert stats.kstest((ends / widths).ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef((starts / widths).ravel(), (ends / widths).ravel())[0, 1]) < 0.3
    assert all((leg_stats["step_size"] == 0.6).all() for _, leg_stats in legs)


@pytest.mark.parametrize("sampler", ["nuts", "gibbs", "metropolis"])
def test_coal_has_its_known_posterior(sampler, caplog):
    result = mcmc.to_segmentation(mcmc.sample(coal(), 2, "poisson", sampler))
    table = result.diagnostics.loc[["rate[0]", "rate[1]", "changepoints[0]"]]
    assert (abs(table["mean"] - [3.064, 0.922, 1891.07 - 1851]) < 4 * table.mcse_mean).all()
    assert result.changepoints == [1892 - 1851]
    # Counting 4,000 draws would be off by 0.007 on average.
    assert result.change_probs[1892 - 1851] == pytest.approx(0.245, abs=0.003)
    assert not result.warnings
    assert not caplog.records


@pytest.mark.parametrize("seed", range(5))
def test_the_papers_synthetic_series_converges(seed):
    means, scales = np.array([10, 2, 10, 2, 10, 2]), np.array([1.8, 1.1, 1.7, 1.5, 1.2, 1.3])
    values = np.random.default_rng(seed).normal(means.repeat(50), scales.repeat(50))
    prior = {"mean": (5, 10), "scale": (0, 2)}
    result = mcmc.to_segmentation(mcmc.sample(values, 6, prior=prior, seed=seed, draws=400))
    assert result.diagnostics.r_hat.max() < 1.05
    np.testing.assert_allclose(result.changepoints, [50, 100, 150, 200, 250], atol=1)


def two_equal_modes():
    """A mirror-symmetric series with two changes, so that one changepoint has two equal places."""
    half = np.random.default_rng(0).normal(np.repeat([0, 8], [40, 20]))
    return np.concatenate([half, half[::-1]])


@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
def test_every_chain_visits_both_of_two_distant_modes(sampler):
    data = mcmc.sample(two_equal_modes(), 2, sampler=sampler, draws=300, tune=50)
    early = (data.posterior["changepoints"] < 60).mean("draw")
    np.testing.assert_allclose(early, 0.5, atol=0.2)


def test_chains_that_stick_are_reported(caplog):
    data = mcmc.sample(two_equal_modes(), 2, relocate=False, chains=8, draws=100, tune=100)
    assert caplog.text.count("stuck in different modes") == 1
    assert "R-hat" in mcmc.to_segmentation(data).warnings[0]


def test_a_pytorch_model_matches_brute_force():
    import torch
    from torch.distributions import Gamma, Poisson

    def likelihood(values, rate):
        return Poisson(rate).log_prob(values[:, None])

    prior = {"rate": Gamma(1.5, torch.tensor([0.5, 0.4]))}
    before = torch.get_rng_state()
    data = mcmc.sample(COUNTS, 3, likelihood, prior=prior, chains=2, draws=600, tune=100)
    assert torch.equal(torch.get_rng_state(), before)
    posterior = data.posterior.rename(rate_dim_0="channel")
    data.posterior = posterior.assign_coords(channel=data.observed_data["channel"].values)
    assert_matches_brute_force(data, "poisson")


def test_shared_parameters_and_a_joint_prior():
    from torch.distributions import Normal

    # The change is beyond doubt, which leaves a linear model with a Gaussian posterior.
    second = np.arange(20) >= 8
    values = np.random.default_rng(0).normal(1000 + 30 * second)
    design = np.column_stack([~second, second, np.ones(20)])
    tie = np.array([1, 1, 0])
    precision = design.T @ design + np.diag([20**-2, 20**-2, 0.5**-2]) + np.outer(tie, tie)
    expected = np.linalg.solve(precision, design.T @ values + [0, 0, 1015 / 0.5**2])
    data = mcmc.sample(
        values,
        2,
        lambda values, level, offset: -((values - level - offset) ** 2) / 2,
        prior={"level": Normal(0, 20), "offset": Normal(1015, 0.5)},
        shared=["offset"],
        log_prior=lambda level, offset: -(level.sum() ** 2) / 2,
        chains=2,
        draws=200,
        tune=60,
    )
    table = mcmc.to_segmentation(data).diagnostics.loc[["level[0]", "level[1]", "offset"]]
    assert (abs(table["mean"] - expected) < 4.5 * table.mcse_mean).all()
    np.testing.assert_allclose(table["sd"], np.diag(np.linalg.inv(precision)) ** 0.5, rtol=0.3)
    assert (data.posterior["changepoints"] == 8).all()
