"""Two ways to run one chain of nutpie's NUTS: on a Python density, and on a compiled one.

The second goes through the class that nutpie provides for PyMC's compiled models. Python would
cost more for each gradient than the marginaliser does, and would keep chains from running at once.
That class is not a stable interface, so wherever it does not fit, the first way takes over.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import MISSING, fields
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped
from numba import carray, types

from seamline.errors import SeamlineError
from seamline.jit import kernel
from seamline.mcmc.chains import Advance
from seamline.mcmc.marginal import log_posterior
from seamline.mcmc.optional import require
from seamline.mcmc.segments import Segments
from seamline.words import first_line

Point = Float[np.ndarray, " dimension"]
Points = Float[np.ndarray, "draw dimension"]
Stats = dict[str, Shaped[np.ndarray, " draw"]]

# ArviZ's names for the sampler's statistics, and nutpie's.
_STATS = {
    "acceptance_rate": "mean_tree_accept",
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
}
# Between modes, relocations do the long-distance travel, and deeper trees would only cost time.
_LEG_DEPTH = 5
_HEADER = 4
_private_class_fits = True


def adaptive_run(
    log_density: Callable[[Point], tuple[float, Point]],
    start: Point,
    rng: np.random.Generator,
    advance: Advance,
    **settings: float,
) -> tuple[Points, Stats]:
    """A chain whose metric and step size nutpie tunes. The tuning draws are included."""

    made = reported = 0
    errors: list[Exception] = []

    # An exception in either callback would make nutpie panic, so it is raised from `watch`.
    def density(point: Point) -> tuple[float, Point]:
        try:
            return log_density(point)
        except Exception as error:
            errors.append(error)
            return -np.inf, np.zeros_like(point)

    def keep(point: Point) -> dict[str, Point]:
        nonlocal made
        made += 1
        return {"point": point.copy()}

    def watch() -> None:
        nonlocal reported
        if errors:
            raise errors[0]
        fresh = made - reported
        reported += fresh
        advance(fresh)

    return _run(_python_model(density, keep, start), _seed(rng), watch, **settings)[:2]


def fixed_leg(
    model: Segments,
    start: Point,
    widths: Point,
    step_size: float,
    length: int,
    rng: np.random.Generator,
) -> tuple[Points, Stats]:
    """NUTS with a given metric and step size, so that even a short leg keeps the posterior.

    nutpie has no setting for the metric. It takes 1 / |gradient| from a first call, made for that
    purpose alone, and a metric that depended on the start would bias the draws. So that call is
    answered with the gradient that yields `widths`.
    """
    global _private_class_fits
    seed = _seed(rng)

    def run(compiled: Any) -> tuple[Points, Stats]:
        points, stats, table = _run(
            compiled,
            seed,
            tune=1,  # nutpie insists on one tuning draw, which is too few to change the metric.
            draws=length - 1,
            maxdepth=_LEG_DEPTH,
            step_size_adapt_method=repr(float(step_size)),
            step_size_jitter=None,
            store_mass_matrix=True,
        )
        # nutpie clips its metric to this range. From 0.16.9 it reports the square root.
        variances = np.clip(widths**2, 1e-20, 1e20)
        metrics = _vectors(table, "mass_matrix_inv")
        if not any(np.allclose(each, variances, 1e-6, 0) for each in (metrics, metrics**2)):
            raise ValueError("it did not keep the metric that it was given")
        return points, stats

    if _private_class_fits:
        with suppress(Exception):
            return run(_compiled_model(model, start, widths))
    first_call = [(0.0, widths**-2)]

    def density(point: Point) -> tuple[float, Point]:
        return first_call.pop() if first_call else log_posterior(model, point.copy())

    try:
        leg = run(_python_model(density, lambda point: {"point": point.copy()}, start))
    except Exception as error:
        raise SeamlineError(
            f"NUTS failed in nutpie {require('nutpie').__version__} ({first_line(error)}). "
            "Use sampler='gibbs'."
        ) from error
    _private_class_fits = False
    return leg


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def _python_model(
    density: Callable[[Point], tuple[float, Point]],
    keep: Callable[[Point], dict[str, Point]],
    start: Point,
) -> Any:
    return require("nutpie").compiled_pyfunc.from_pyfunc(
        len(start),
        lambda: density,
        lambda *seeds: keep,
        expanded_dtypes=[start.dtype],
        expanded_shapes=[start.shape],
        expanded_names=["point"],
        make_initial_point_fn=lambda seed: start.copy(),
    )


def _compiled_model(model: Segments, start: Point, widths: Point) -> Any:
    header = np.array([True, model.kind, *model.values.shape])
    packed = np.concatenate([header, widths**-2, model.rounding, model.prior, model.values], None)
    density, keep = _callbacks()
    private, size = require("nutpie").compile_pymc.CompiledPyMCModel, len(start)
    # The other fields are for PyMC's own use, and differ between versions.
    given: dict[str, Any] = {each.name: None for each in fields(private) if each.default is MISSING}
    given |= {
        "compiled_logp_func": density,
        "compiled_expand_func": keep,
        "initial_point_func": lambda seed: start.copy(),
        "user_data": packed,
        "n_expanded": size,
        "shape_info": (["point"], None, [(size,)]),
        "_n_dim": size,
    }
    return private(**given)


def _run(
    compiled: Any, seed: int, watch: Callable[[], None] = lambda: None, **settings: Any
) -> tuple[Points, Stats, Any]:
    """The points, their statistics, and nutpie's whole table. `watch` may raise to stop the run."""
    running = require("nutpie").sample(
        compiled,
        chains=1,
        cores=1,
        seed=seed,
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,
        **settings,
    )
    trace = None
    try:
        while trace is None:
            with suppress(TimeoutError):
                trace = running.wait(timeout=0.1)
            watch()
    finally:
        if trace is None:
            running.cancel()
    (draws,), (table,) = trace.get_arrow_trace()
    points = _vectors(draws, "point")
    stats = {ours: np.array(table.column(theirs).to_pylist()) for ours, theirs in _STATS.items()}
    return points, stats, table


def _vectors(table: Any, column: str) -> Points:
    """Those of the draws that have one."""
    import pyarrow  # nutpie's own dependency.

    vectors = pyarrow.array(table.column(column)).drop_null()
    return vectors.flatten().to_numpy().reshape(len(vectors), -1)


@cache
def _callbacks() -> list[Any]:
    """The two kernels below, each with a C `address`. Unlike `numba.cfunc`, they use our cache."""
    size, pointer = types.uint64, types.CPointer(types.float64)
    compiled = [
        _density.get_compile_result(types.int64(size, pointer, pointer, pointer, pointer)),
        _keep.get_compile_result(types.int64(size, size, pointer, pointer, pointer)),
    ]
    return [types.CompileResultWAP(each) for each in compiled]


@kernel(no_cfunc_wrapper=False)
def _density(size: int, point: Any, gradient_out: Any, value_out: Any, packed: Any) -> int:
    """`log_posterior` of what `_compiled_model` packed. Returning 1 marks a divergence."""
    dimensions: Any = np.int64(size)
    kind, rows, channels = int(packed[1]), int(packed[2]), int(packed[3])
    body = carray(packed, _HEADER + dimensions + channels * (5 + rows))[_HEADER:]
    gradient, body = body[:dimensions], body[dimensions:]
    value, is_first_call = 0.0, packed[0]
    packed[0] = 0.0
    if not is_first_call:
        rounding, prior = body[:channels], body[channels : 5 * channels]
        values = body[5 * channels :]
        no_sums = body[:0].reshape(0, 0, 0)
        model = Segments(kind, values.reshape(rows, -1), no_sums, prior.reshape(-1, 4), rounding)
        value, gradient = log_posterior(model, carray(point, dimensions))
    value_out[0] = value
    for index in range(dimensions):
        gradient_out[index] = gradient[index]
    return 0 if math.isfinite(value + gradient.sum()) else 1


@kernel(no_cfunc_wrapper=False)
def _keep(size: int, kept_size: int, point: Any, kept_out: Any, packed: Any) -> int:
    for index in range(size):
        kept_out[index] = point[index]
    return 0
