"""nutpie's NUTS on the parameters, with the changepoints summed out and then drawn exactly."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from seamline._errors import SeamlineError
from seamline.mcmc._chains import Advance, Draws
from seamline.mcmc._gibbs import State
from seamline.mcmc._marginal import draw_changepoints, log_posterior, marginalise
from seamline.mcmc._optional import require
from seamline.mcmc._relocate import relocate
from seamline.mcmc._segments import Segments, log_likelihood

Point = Float[np.ndarray, " dimension"]
LogDensity = Callable[[Point], tuple[float, Point]]
LogLikelihood = Callable[[np.ndarray], Float[np.ndarray, "time segment"]]
Stats = dict[str, np.ndarray]

# nutpie's names for its statistics, and ArviZ's.
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "depth": "tree_depth",
}
_TUNING_LEG = 10
# Between modes, relocations do the long-distance travel, and deeper trees would only cost time.
_LEG_DEPTH = 5


class Geometry(NamedTuple):
    """What a pilot run showed of the posterior's shape."""

    #: Each parameter's width within a mode.
    widths: Point
    multimodal: bool


def measure_geometry(
    model: Segments, pilot: Float[np.ndarray, "draw segment channel parameter"]
) -> Geometry:
    """Gradients show the width of a mode, however far apart the modes lie."""
    points = pilot.reshape(len(pilot), -1)
    gradients = np.array([log_posterior(model, point)[1] for point in points])
    widths = 1 / np.sqrt(np.mean(gradients**2, axis=0))
    # For a Gaussian posterior, the spread equals the width.
    return Geometry(widths, bool((points.std(axis=0) > 2 * widths).any()))


def run_nuts(
    log_density: LogDensity,
    log_lik: LogLikelihood,
    start: np.ndarray,
    rng: np.random.Generator,
    advance: Advance,
    *,
    target_accept: float,
    tune: int,
    draws: int,
) -> Draws:
    """One unbroken chain, adapted by nutpie."""
    settings = {"tune": tune, "draws": draws, "target_accept": target_accept}
    points, stats = _call_nutpie(log_density, start.ravel(), rng, advance, **settings)
    stats = {name: each[tune:] for name, each in stats.items()}
    return _complete(points[tune:].reshape(draws, *start.shape), stats, log_lik, rng, advance)


def run_nuts_in_legs(
    model: Segments,
    chances: Float[np.ndarray, " time"],
    geometry: Geometry,
    state: State,
    advance: Advance,
    *,
    target_accept: float,
    tune: int,
    draws: int,
) -> Draws:
    """Legs of NUTS with relocations between them. Nothing adapts once the tuning is over."""
    theta, edges, rng = state

    def leg(length: int, step_size: float) -> tuple[np.ndarray, Stats]:
        edges[1:-1] = draw_changepoints(log_likelihood(model, theta), rng)
        relocate(model, chances, theta, edges, rng)
        density = partial(log_posterior, model)
        points, stats = fixed_leg(
            density, theta.ravel(), geometry.widths, step_size, length, rng, advance
        )
        theta.flat[:] = points[-1]
        return points, stats

    step_size = theta.size**-0.25
    for index, first in enumerate(range(0, tune, _TUNING_LEG)):
        acceptance = leg(min(_TUNING_LEG, tune - first), step_size)[1]["acceptance_rate"].mean()
        step_size *= np.exp(2 * (acceptance - target_accept) / np.sqrt(index + 1))
    length = 5 if geometry.multimodal else 100
    legs = [leg(min(length, draws - first), step_size) for first in range(0, draws, length)]
    points = np.concatenate([points for points, _ in legs]).reshape(draws, *theta.shape)
    stats = {name: np.concatenate([each[name] for _, each in legs]) for name in _STATS.values()}
    return _complete(points, stats, partial(log_likelihood, model), rng, advance)


def fixed_leg(
    log_density: LogDensity,
    start: Point,
    widths: Point,
    step_size: float,
    length: int,
    rng: np.random.Generator,
    advance: Advance,
) -> tuple[Float[np.ndarray, "draw dimension"], Stats]:
    """NUTS with a given metric and step size, so that even a short leg keeps the posterior.

    nutpie has no setting for the metric. It takes 1 / |gradient| from a first call, made for that
    purpose alone, and a metric that depended on the start would bias the draws. So that call is
    answered with the gradient that yields `widths`; `_call_nutpie` checks that this took effect.
    """
    unanswered = [(0.0, widths**-2)]

    def density(point: Point) -> tuple[float, Point]:
        return unanswered.pop() if unanswered else log_density(point)

    # nutpie insists on one tuning draw, which is too few to change the metric.
    points, stats = _call_nutpie(
        density,
        start,
        rng,
        advance,
        metric=widths**2,
        tune=1,
        draws=length - 1,
        maxdepth=_LEG_DEPTH,
        step_size_adapt_method=repr(float(step_size)),
        step_size_jitter=None,
    )
    return points, stats


def _call_nutpie(
    log_density: LogDensity,
    start: Point,
    rng: np.random.Generator,
    advance: Advance,
    metric: Point | None = None,
    **settings: Any,
) -> tuple[Float[np.ndarray, "draw dimension"], Stats]:
    """One chain's points and statistics, tuning included."""
    nutpie, points = require("nutpie"), []

    def keep(point: Point) -> dict[str, np.ndarray]:
        points.append(point.copy())
        advance(1)
        return {}

    compiled = nutpie.compiled_pyfunc.from_pyfunc(
        len(start),
        lambda: log_density,
        lambda *seeds: keep,
        expanded_dtypes=[],
        expanded_shapes=[],
        expanded_names=[],
        make_initial_point_fn=lambda seed: start.copy(),
    )
    trace = nutpie.sample(
        compiled,
        chains=1,
        cores=1,
        seed=int(rng.integers(2**63)),
        progress_bar=False,
        return_raw_trace=True,
        store_mass_matrix=metric is not None,
        **settings,
    )
    table = trace.get_arrow_trace()[1][0]
    if metric is not None:
        used = np.array(table.column("mass_matrix_inv")[table.num_rows - 1].as_py())
        # nutpie clips its metric to this range.
        if not np.allclose(used, metric.clip(1e-20, 1e20), rtol=1e-6, atol=0):
            raise SeamlineError(
                f"nutpie {nutpie.__version__} cannot be held to a fixed metric: install the version"
                " that 'seamline[mcmc]' asks for, or use sampler='gibbs'."
            )
    stats = {ours: np.array(table.column(theirs).to_pylist()) for theirs, ours in _STATS.items()}
    return np.array(points), stats


def _complete(
    points: Float[np.ndarray, "draw ..."],
    stats: Stats,
    log_lik: LogLikelihood,
    rng: np.random.Generator,
    advance: Advance,
) -> Draws:
    """Draw each point's changepoints, and average their exact probabilities."""
    changepoints, total = [], np.zeros_like(log_lik(points[0]))
    for point in points:
        cells = log_lik(point)
        changepoints.append(draw_changepoints(cells, rng))
        total += marginalise(cells)[1]
        advance(0)
    return Draws(points, np.array(changepoints), total / len(points), stats)
