"""From a likelihood's name and the user's priors to the kernels' model, and back to real units."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from seamline.data import Series, check_counts, drop_constant
from seamline.data.noise import noise_std
from seamline.errors import SeamlineError
from seamline.mcmc.segments import GAUSSIAN, KNOWN_SCALE, POISSON, Segments

_PRIOR_FORMS = {
    "mean": "a normal's [centre, standard deviation]",
    "scale": "a log-normal's [centre, standard deviation] on the log scale",
    "rate": "a gamma's [shape, rate]",
}


@dataclass(frozen=True)
class BuiltinModel:
    """A built-in model of a series. The kernels see `(values - centre) / unit`."""

    series: Series
    segments: Segments
    centre: Float[np.ndarray, " channel"]
    unit: Float[np.ndarray, " channel"]

    def parameters(
        self, theta: Float[np.ndarray, "chain draw segment channel parameter"]
    ) -> dict[str, tuple[list[str], np.ndarray]]:
        """Each parameter's dimensions after chain and draw, and its draws in the data's units."""
        if self.segments.kind == POISSON:
            draws = {"rate": np.exp(theta[..., 0])}
        else:
            draws = {"mean": self.centre + self.unit * theta[..., 0]}
        if self.segments.kind == GAUSSIAN:
            draws["scale"] = self.unit * np.exp(theta[..., 1])
        if len(self.unit) == 1:
            return {name: (["segment"], each[..., 0]) for name, each in draws.items()}
        return {name: (["segment", "channel"], each) for name, each in draws.items()}


def build_model(
    series: Series, likelihood: str, prior: Mapping[str, Any], scale: Any = None
) -> BuiltinModel:
    """Check the settings, and fill in each prior that is not given from the data's own scale."""
    if likelihood not in ("gaussian", "poisson"):
        raise SeamlineError(
            f"likelihood must be 'gaussian', 'poisson' or a PyTorch function, not {likelihood!r}."
        )
    if likelihood == "poisson":
        check_counts(series)
        if scale is not None:
            raise SeamlineError("The Poisson likelihood has no scale: leave scale out.")
    names = ["rate"] if likelihood == "poisson" else ["mean", "scale"][: 1 + (scale is None)]
    for name in prior:
        if name not in names:
            raise SeamlineError(
                f"This model has no parameter {name!r} to put a prior on; it has"
                f" {' and '.join(names)}."
            )
    # Settings have one entry for each channel that was read, whether or not it is used.
    used = drop_constant([series])[0]
    kept, channels = [series.columns.index(name) for name in used.columns], len(series.columns)
    pairs = {name: _read_pair(name, pair, channels)[:, kept] for name, pair in prior.items()}
    if likelihood == "poisson":
        return _poisson(used, pairs)
    if scale is not None:
        scale = _per_channel(scale, channels)
        if scale is None or (scale <= 0).any():
            raise SeamlineError("scale must be a positive number, or one for each channel.")
        scale = scale[kept]
    return gaussian_model(used, pairs, scale)


def _per_channel(setting: Any, channels: int) -> Float[np.ndarray, " channel"] | None:
    """The setting as a finite number for each channel, if it can be read so."""
    try:
        numbers = np.broadcast_to(np.asarray(setting, dtype=np.float64), (channels,))
    except (TypeError, ValueError):
        return None
    return numbers if np.isfinite(numbers).all() else None


def _read_pair(name: str, pair: Any, channels: int) -> Float[np.ndarray, "2 channel"]:
    if hasattr(pair, "log_prob"):
        raise SeamlineError(
            f"A PyTorch prior needs a PyTorch function as the likelihood; otherwise give the prior"
            f" on {name} as {_PRIOR_FORMS[name]}."
        )
    if np.iterable(pair) and not isinstance(pair, str | Mapping) and len(pair := list(pair)) == 2:
        first, second = (_per_channel(each, channels) for each in pair)
        if first is not None and second is not None:
            if (second <= 0).any() or (name == "rate" and (first <= 0).any()):
                which = "both" if name == "rate" else "the second"
                raise SeamlineError(
                    f"The prior on {name} is {_PRIOR_FORMS[name]}: {which} must be positive."
                )
            return np.stack([first, second])
    raise SeamlineError(
        f"Give the prior on {name} as {_PRIOR_FORMS[name]}, each a number or one for each channel,"
        f" not {' '.join(repr(pair).split())}."
    )


def _observed(series: Series) -> list[Float[np.ndarray, " cell"]]:
    cells = [column[~np.isnan(column)] for column in series.values.T.astype(np.float64)]
    for name, column in zip(series.columns, cells, strict=True):
        if not len(column):
            raise SeamlineError(f"{series.name}: column {name!r} has no values; leave it out.")
    return cells


def _poisson(series: Series, pairs: dict[str, np.ndarray]) -> BuiltinModel:
    average = np.array([cells.mean() or 1.0 for cells in _observed(series)])
    zeros, ones = np.zeros_like(average), np.ones_like(average)
    # An exponential whose mean is the power of ten nearest to the average count.
    shape, rate = pairs.get("rate", (ones, 10 ** -np.round(np.log10(average))))
    segments = _pack(POISSON, series.values, [shape, rate, zeros, ones], zeros)
    return BuiltinModel(series, segments, zeros, ones)


def gaussian_model(
    series: Series, pairs: dict[str, np.ndarray], scale: np.ndarray | None
) -> BuiltinModel:
    centre, spread, noise, resolution = np.array([_measure(c) for c in _observed(series)]).T
    unit = spread if scale is None else scale
    mean, mean_width = pairs.get("mean", (centre, 2 * np.maximum(spread, unit)))
    # A segment's scale should lie between the row-to-row noise and the whole series' spread.
    low, high = np.log(noise), np.log(spread)
    log_scale, scale_width = pairs.get("scale", ((low + high) / 2, 1 + np.abs(high - low) / 2))
    prior = [
        (mean - centre) / unit,
        (mean_width / unit) ** 2,
        log_scale - np.log(unit),
        scale_width**2,
    ]
    kind = GAUSSIAN if scale is None else KNOWN_SCALE
    rounding = (resolution / unit) ** 2 / 12 * (kind == GAUSSIAN)
    segments = _pack(kind, (series.values - centre) / unit, prior, rounding)
    return BuiltinModel(series, segments, centre, unit)


def _measure(cells: Float[np.ndarray, " cell"]) -> tuple[float, float, float, float]:
    """A channel's average, spread, row-to-row noise, and the unit that its values come in."""
    gaps = np.diff(np.unique(cells))
    if not len(gaps):
        return cells[0], 1.0, 1.0, 1.0
    largest = np.abs(cells).max()  # Divided out, so that no square leaves floating point's range.
    spread = largest * (cells / largest).std()
    # The smallest gap is a sign of rounding only so far as the values flicker: the two levels of a
    # clean jump are not. Running sums of squares cannot resolve less than 1e-6 of the spread.
    moves = np.abs(np.diff(cells))
    resolution = max(gaps.min() * np.sqrt(np.mean(moves > 0)), 1e-6 * spread)
    noise = max(noise_std(moves, 0.5), resolution / np.sqrt(12))
    return cells.mean(), spread, noise, resolution


def _pack(kind: int, values: np.ndarray, prior: list[np.ndarray], rounding: np.ndarray) -> Segments:
    values = np.array(values, dtype=np.float64, order="C")
    filled = np.nan_to_num(values)
    sums = np.zeros((len(values) + 1, values.shape[1], 3))
    np.cumsum(np.stack([~np.isnan(values), filled, filled**2], axis=-1), axis=0, out=sums[1:])
    return Segments(kind, values, sums, np.stack(prior, axis=1), rounding)
