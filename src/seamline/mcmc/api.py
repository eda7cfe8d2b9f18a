"""`sample`: check the settings, start the chains, and run the chosen sampler."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from seamline.checks import check_positive, check_whole, refusal
from seamline.data import Series, check_segments, read
from seamline.errors import SeamlineError, log
from seamline.mcmc.builtin import BuiltinModel, build_model, gaussian_model
from seamline.mcmc.chains import Advance, Draws, side_by_side
from seamline.mcmc.gibbs import State, run_sweeps, start_chain, uniform_edges
from seamline.mcmc.nuts import measure_geometry, run_nuts, run_nuts_in_legs
from seamline.mcmc.optional import require
from seamline.mcmc.relocate import shortlist_chances
from seamline.mcmc.result import diagnose, to_arviz

if TYPE_CHECKING:
    from arviz import InferenceData

    from seamline.mcmc.custom import TorchModel

_PILOT_SWEEPS = 100


def sample(
    data: Any,
    segments: int | None = None,
    likelihood: str | Callable[..., Any] = "gaussian",
    sampler: str = "nuts",
    seed: int | None = 0,
    *,
    prior: Mapping[str, Any] | None = None,
    scale: float | Sequence[float] | None = None,
    shared: Sequence[str] = (),
    log_prior: Callable[..., Any] | None = None,
    chains: int = 4,
    draws: int = 1000,
    tune: int = 300,
    target_accept: float = 0.9,
    relocate: bool = True,
    **reading: Any,
) -> "InferenceData":
    """Sample the changepoints and the segments' parameters of one series.

    Every placing of the changepoints is equally likely beforehand, and no segment is empty. Poor
    R-hat, a small effective sample size and divergences are logged as warnings.

    Args:
        data: Anything that `seamline.read` takes and that holds one series.
        segments: The number of segments. Required.
        likelihood: "gaussian" or "poisson". From Python, also a PyTorch function
            `f(values, **parameters)` that returns each row's log density in each segment.
        sampler: "nuts", "gibbs", or "metropolis" (within Gibbs, with uniform proposals).
        seed: The same seed gives the same draws, on any number of cores. None gives fresh ones.
        prior: By parameter name. `mean`: a normal's (centre, sd). `scale`: a log-normal's (centre,
            sd) on the log scale. `rate`: a gamma's (shape, rate). Those left out follow the data's
            scale. For your own likelihood, a `torch.distributions` object for every parameter.
        scale: The Gaussian noise's standard deviation, if it is known.
        shared: Parameters of your own likelihood that all segments have in common.
        log_prior: A function of your own parameters, added to their log prior.
        chains: The number of independently started chains.
        draws: Draws kept from each chain.
        tune: Draws discarded from the start of each chain.
        target_accept: NUTS's acceptance rate; nearer to 1 means smaller steps and fewer
            divergences.
        relocate: Whether NUTS and Gibbs also jump between modes, for the built-in likelihoods.
        **reading: Settings of `seamline.read`, such as `columns` and `time`.

    Returns:
        ArviZ data. `posterior["changepoints"]` is (chain, draw, segments - 1): the first row, from
        0, of each segment but the first. `to_segmentation` converts it to the common result.
    """
    if sampler not in ("nuts", "gibbs", "metropolis"):
        raise refusal("sampler", "'nuts', 'gibbs' or 'metropolis'", sampler)
    check_whole("seed", 0 if seed is None else seed, 0)
    check_whole("chains", chains, 1)
    check_whole("draws", draws, 4)  # ArviZ's diagnostics need four.
    check_whole("tune", tune, 1 if sampler == "nuts" else 0)
    check_positive("target_accept", target_accept, below=1)
    if segments is None:
        raise SeamlineError(
            "Sampling needs the number of segments, as in segments=2; the exact engine can find it."
        )
    if not isinstance(prior, Mapping | None):
        raise SeamlineError("prior must map parameter names to priors, as in {'mean': (0, 10)}.")
    prior = {name: each for name, each in (prior or {}).items() if each is not None}
    series = _read_one(data, reading)
    check_segments(segments, [series])

    model: BuiltinModel | TorchModel
    if callable(likelihood):
        from seamline.mcmc import custom

        if sampler != "nuts" or scale is not None:
            raise SeamlineError("Your own likelihood needs sampler='nuts', and takes no scale.")
        shared = [shared] if isinstance(shared, str) else shared
        model = custom.TorchModel(series, int(segments), likelihood, prior, shared, log_prior)
    elif shared or log_prior is not None:
        raise SeamlineError("shared and log_prior need a PyTorch function as the likelihood.")
    else:
        model = build_model(series, likelihood, prior, scale)
    require("arviz")
    if sampler == "nuts":
        require("nutpie")

    rngs = np.random.default_rng(seed).spawn(chains)
    if isinstance(model, BuiltinModel):
        runs = _builtin_chains(model, int(segments), sampler, rngs, relocate, target_accept)
    else:
        runs = _torch_chains(model, int(segments), rngs, target_accept)
    runs = [partial(run, tune=int(tune), draws=int(draws)) for run in runs]
    # A user's function need not be thread-safe, and PyTorch has threads of its own.
    results = side_by_side(runs, tune + draws, "sampling", threads=not callable(likelihood))
    parameters = model.parameters(np.stack([each.points for each in results]))
    result = to_arviz(model.series, parameters, results, sampler)
    for doubt in diagnose(result)[1]:
        log.warning(f"{series.name}: {doubt}")
    return result


def _read_one(data: Any, reading: dict[str, Any]) -> Series:
    runs = read(data, **reading)
    if len(runs) != 1:
        raise SeamlineError(
            f"Sampling takes one series, and this data holds {len(runs)}: sample each in turn."
        )
    if runs[0].input_columns or runs[0].categories:
        raise SeamlineError(
            f"{runs[0].name} has inputs or categories, which sampling cannot use. Leave them out, "
            "or use exact or train."
        )
    return runs[0]


def _builtin_chains(
    builtin: BuiltinModel,
    segments: int,
    sampler: str,
    rngs: list[np.random.Generator],
    relocating: bool,
    target_accept: float,
) -> list[Callable[..., Draws]]:
    """Started chains, each still to be told its lengths."""
    model = builtin.segments
    chances = shortlist_chances(model, segments)
    states = [start_chain(model, chances, segments, rng) for rng in rngs]
    sweeps = partial(run_sweeps, model, chances, relocating=bool(relocating))
    if sampler != "nuts":
        return [partial(sweeps, state, metropolis=sampler == "metropolis") for state in states]

    def pilot(state: State, advance: Advance) -> np.ndarray:
        return sweeps(state, advance, metropolis=False, tune=0, draws=_PILOT_SWEEPS).points

    runs = [partial(pilot, state) for state in states]
    pilots = side_by_side(runs, _PILOT_SWEEPS, "starting", threads=True)
    geometry = measure_geometry(model, np.concatenate(pilots))
    legs = partial(run_nuts_in_legs, model, chances, geometry, target_accept=target_accept)
    return [partial(legs, state, relocating=relocating) for state in states]


def _torch_chains(
    model: "TorchModel", segments: int, rngs: list[np.random.Generator], target_accept: float
) -> list[Callable[..., Draws]]:
    """Each chain tries the Gaussian model's changepoints, an even split and two random ones."""
    rows = len(model.series)
    gaussian = gaussian_model(model.series, {}, None).segments
    chances = shortlist_chances(gaussian, segments)

    def run(rng: np.random.Generator, advance: Advance, **lengths: int) -> Draws:
        placings = [
            start_chain(gaussian, chances, segments, rng).edges,
            np.arange(segments + 1) * rows // segments,
            *(uniform_edges(rows, segments, rng) for _ in range(2)),
        ]
        start = model.start(placings, rng, advance)
        density, log_lik = model.log_posterior, model.log_likelihood
        return run_nuts(
            density, log_lik, start, rng, advance, target_accept=target_accept, **lengths
        )

    return [partial(run, rng) for rng in rngs]
