"""`segment`: from anything that can be read to its exact segmentation."""

from typing import Any

import numpy as np

from seamline.checks import check_choice, check_positive, check_whole
from seamline.data import Series, drop_constant, is_single, read
from seamline.data.noise import note_spikes
from seamline.errors import SeamlineError, log
from seamline.exact.adaptive import Adaptive
from seamline.exact.context import Context
from seamline.exact.discrete import Categorical
from seamline.exact.filter import Filter
from seamline.exact.independent import Independent
from seamline.exact.lengths import Lengths, length_prior
from seamline.exact.model import SegmentModel
from seamline.exact.names import segment_model
from seamline.exact.posterior import offline, smooth
from seamline.exact.result import ExactSegmentation, summarise
from seamline.exact.scale import wild_values


def segment(
    series: Any,
    likelihood: SegmentModel | str = "auto",
    *,
    rate: float | None = None,
    lengths: Any = "geometric",
    shape: int | None = None,
    algorithm: str = "auto",
    particles: int = 128,
    outliers: float | None = 5.0,
    **settings: Any,
) -> Any:
    """Find the changes, and their number, in a series. Several series give a list of results.

    Args:
        series: Anything that `seamline.read` takes or returns.
        likelihood: The model of a segment: "auto", "polynomial", "autoregressive", "independent",
            "full", "graphical", "poisson", "exponential" or "bernoulli". From Python, also an
            object such as `Poisson()`.
        rate: The changes expected in a row; by default one in the series, and at most 0.01.
        lengths: The prior on a segment's length: "geometric", "negative_binomial", or weights for
            the lengths 1, 2, 3 and so on. From Python, also a discrete SciPy distribution.
        shape: For "negative_binomial", the fewest rows in a segment; by default 2. A higher one
            keeps the mean length, and makes short segments rarer.
        algorithm: "offline" and "online" are exact and take quadratic time. "particles" takes
            linear time. "auto" goes by the length.
        particles: The most starts of the current segment that "particles" keeps in play.
        outliers: Gaussian models skip spikes of more noise deviations than this. None keeps them.
        **settings: Fields of the segment model, such as `alpha=1.66`, or `periods` for "auto".
    """
    model = segment_model(likelihood, settings)
    check_choice("algorithm", algorithm, ("auto", "offline", "online", "particles"))
    check_whole("particles", particles, 4)
    if outliers is not None:
        check_positive("outliers", outliers, below=None)
    runs = list(read(series))
    for run in runs:
        _check(run, model)
    # `Independent` names a model for each channel, so its channels have to stay.
    if not isinstance(model, Independent):
        runs = [drop_constant([run])[0] for run in drop_constant(runs)]
    results = [
        _segment(
            run,
            model,
            length_prior(lengths, rate, shape, 1 / max(len(run), 100)),
            algorithm,
            particles,
            outliers,
        )
        for run in runs
    ]
    note_spikes([(result.series.name, result.outliers) for result in results])
    return results[0] if len(results) == 1 and is_single(series) else results


def _check(series: Series, model: SegmentModel) -> None:
    if series.input_columns and not model.takes_inputs():
        raise SeamlineError(
            f"{series.name} has inputs, which {type(model).__name__} cannot use. Choose the "
            "likelihood auto, polynomial or autoregressive, or leave the inputs out."
        )
    each = model.models if isinstance(model, Independent) else [model] * len(series.columns)
    model.check(series)
    for own, column in zip(each, series.columns, strict=True):
        if column in series.categories and not isinstance(own, Adaptive | Categorical):
            raise SeamlineError(
                f"{series.name}: the column {column!r} holds categories, which "
                f"{type(own).__name__} would take for numbers. Choose the likelihood auto."
            )


def _segment(
    series: Series,
    likelihood: SegmentModel,
    lengths: Lengths,
    algorithm: str,
    particles: int,
    outliers: float | None,
) -> ExactSegmentation:
    values = np.array(series.values, dtype=np.float64, order="C")
    (total, channels), context = values.shape, Context.of(series)
    wild = np.zeros(values.shape, dtype=bool)
    if outliers is not None:
        for channel in set(likelihood.gaussian_channels(values)) - context.categories.keys():
            wild[wild_values(values[:, channel], outliers), channel] = True
        values[wild] = np.nan
    model = likelihood.with_priors(values, lengths, context)
    rows = model.features(values, None, context)[0]
    if algorithm == "auto":
        # About a second's work; but under 1,000 rows, particles would save too little.
        algorithm = "offline" if total <= max(1000, 4000 / channels**0.5) else "particles"
    if algorithm == "offline":
        posterior = offline(model, lengths, rows)
    else:
        forward = Filter(model, lengths, particles if algorithm == "particles" else None)
        posterior = smooth(forward.feed(rows), rows)
    result = summarise(series, posterior, algorithm, np.flatnonzero(wild.any(axis=1)))
    result.season = model.season(context)
    unused = model.skipped(rows).mean()
    if unused > 0.5:
        result.warnings.append(
            f"{unused:.0%} of the rows could not be used: the model skips a row if any value that "
            "it needs is missing. Leave out channels that are mostly empty."
        )
        log.warning(f"{series.name}: {result.warnings[-1]}")
    return result
