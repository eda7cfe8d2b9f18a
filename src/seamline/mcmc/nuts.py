"""nutpie's NUTS on the parameters, with the changepoints summed out and then drawn exactly."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from seamline.mcmc.chains import Advance, Draws
from seamline.mcmc.compiled_nuts import Point, Stats, adaptive_run, fixed_leg
from seamline.mcmc.gibbs import State
from seamline.mcmc.marginal import draw_and_tally, draw_changepoints, log_posterior
from seamline.mcmc.relocate import relocate
from seamline.mcmc.segments import Segments, log_likelihood

LogLikelihood = Callable[[np.ndarray], Float[np.ndarray, "time segment"]]

# Starting a leg costs about as much as a hundred gradients of a short series.
_SHORT_LEG, _LONG_TUNING_LEG, _LONG_LEG = 5, 50, 500
_RELOCATIONS_PER_LEG = 5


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
    log_density: Callable[[Point], tuple[float, Point]],
    log_lik: LogLikelihood,
    start: Point,
    rng: np.random.Generator,
    advance: Advance,
    *,
    target_accept: float,
    tune: int,
    draws: int,
) -> Draws:
    """One unbroken chain, adapted by nutpie."""
    settings = {"tune": tune, "draws": draws, "target_accept": target_accept}
    points, stats = adaptive_run(log_density, start, rng, advance, **settings)
    stats = {name: each[tune:] for name, each in stats.items()}
    return _complete(points[tune:], stats, log_lik, rng, advance)


def run_nuts_in_legs(
    model: Segments,
    chances: Float[np.ndarray, " time"],
    geometry: Geometry,
    state: State,
    advance: Advance,
    *,
    relocating: bool,
    target_accept: float,
    tune: int,
    draws: int,
) -> Draws:
    """Legs of NUTS with relocations between them. Nothing adapts once the tuning is over."""
    theta, edges, rng = state

    def leg(length: int, step_size: float) -> tuple[np.ndarray, Stats]:
        if relocating:
            edges[1:-1] = draw_changepoints(log_likelihood(model, theta), rng)
            for _ in range(_RELOCATIONS_PER_LEG):
                relocate(model, chances, theta, edges, rng)
        points, stats = fixed_leg(model, theta.ravel(), geometry.widths, step_size, length, rng)
        advance(length)
        theta.flat[:] = points[-1]
        return points, stats

    # A leg cannot be interrupted, so on a large series even the long ones are short.
    affordable = int(np.clip(10**7 // (model.values.size * len(theta)), _SHORT_LEG, _LONG_LEG))
    length = _SHORT_LEG if geometry.multimodal else affordable
    step_size, tuning_length = theta.size**-0.25, min(length, _LONG_TUNING_LEG)
    for index, first in enumerate(range(0, tune, tuning_length)):
        acceptance = leg(min(tuning_length, tune - first), step_size)[1]["acceptance_rate"].mean()
        step_size *= np.exp(3 * (acceptance - target_accept) / np.sqrt(index + 1))
    legs = [leg(min(length, draws - first), step_size) for first in range(0, draws, length)]
    points = np.concatenate([points for points, _ in legs]).reshape(draws, *theta.shape)
    stats = {name: np.concatenate([each[name] for _, each in legs]) for name in legs[0][1]}
    return _complete(points, stats, partial(log_likelihood, model), rng, advance)


def _complete(
    points: Float[np.ndarray, "draw ..."],
    stats: Stats,
    log_lik: LogLikelihood,
    rng: np.random.Generator,
    advance: Advance,
) -> Draws:
    """Draw each point's changepoints, and average their exact probabilities."""
    changepoints, total = [], np.zeros_like(log_lik(points[0]))
    # Handing a generator to a kernel is slow, so short series go in batches.
    batch = 1 + 10**5 // total.size
    for first in range(0, len(points), batch):
        log_liks = np.stack([log_lik(point) for point in points[first : first + batch]])
        changepoints.append(draw_and_tally(log_liks, total, rng))
        advance(0)
    return Draws(points, np.concatenate(changepoints), total / len(points), stats)
