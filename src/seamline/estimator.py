"""`Segmenter`: `fit` and `Model.segment`, as a scikit-learn estimator."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count, pairwise
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from jaxtyping import Shaped
from scipy.optimize import linear_sum_assignment
from scipy.sparse import issparse

from seamline.api import fit
from seamline.data import Series, Stretch, is_single, one_hot, read
from seamline.data.notes import Notes
from seamline.data.sources import expand, is_frame
from seamline.data.table import as_written
from seamline.errors import SeamlineError, import_extra
from seamline.init.selection_score import HeldOutScore
from seamline.scores import label_changepoints
from seamline.segmentation import Segmentation
from seamline.words import counted, quote

import_extra("sklearn", "sklearn", "Segmenter")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

#: Each row's label as text, which is what the model calls its regime; empty where it is unknown.
_Names = Shaped[np.ndarray, " time"]


class Segmenter(BaseEstimator):
    """Gives each row its regime. The parameters are the keywords of `seamline.fit`.

    `X` is one run, as an array or a frame whose rows are in time order, or several: a list or a
    3-D array. `y` and the results match it, with an entry for each row of each run.

    Attributes:
        model_: The trained model, to save, stream or segment with.
        classes_: The labels that `predict` gives, sorted: those of `y` or `order`, or else numbers.
        n_features_in_: How many columns `fit` was given.
        feature_names_in_: Their names, if it was given frames that name them.
    """

    def __init__(
        self,
        *,
        segments: int | None = None,
        regimes: int | Literal["auto"] | None = None,
        order: Sequence[Any] | None = None,
        cycle: bool | None = None,
        model: str | None = None,
        min_length: int | None = None,
        sensitivity: float | None = None,
        partial: bool = False,
        outliers: float | Literal["default"] | None = "default",
        periods: Any = None,
        seed: int | None = None,
        overrides: Sequence[str] = (),
    ) -> None:
        self.segments = segments
        self.regimes = regimes
        self.order = order
        self.cycle = cycle
        self.model = model
        self.min_length = min_length
        self.sensitivity = sensitivity
        self.partial = partial
        self.outliers = outliers
        self.periods = periods
        self.seed = seed
        self.overrides = overrides

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the regimes. In `y`, a row that is -1, None or NaN is unknown."""
        _check_overrides(self.overrides)
        items = _items(X)
        runs = read(items, time=False)
        names, labels = _read_y(y, X, runs)
        labelled_runs = [
            replace(run, known=_stretches(own)) for run, own in zip(runs, names, strict=True)
        ]
        model = fit(labelled_runs, **self.get_params(deep=False))

        ordered = {} if self.order is None else {str(label): label for label in self.order}
        self._labels = _regime_labels(model.names, ordered | labels)
        self._learned_from_y = bool(labels)
        matched = [one_hot(run) for run in model._matched(runs)]
        self._held_out_score = HeldOutScore(model._network, matched, self.partial)
        self.model_, self.classes_ = model, np.sort(self._labels)
        self.n_features_in_ = _width(items[0]) or len(runs[0].columns)
        columns = list(getattr(items[0], "columns", ())) if is_frame(items[0]) else []
        if columns and all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def predict(self, X: Any) -> Any:
        """Each row's label, along the best path through its run."""
        return _like(X, [self._labels[result.regimes] for result in self._segment(X)])

    def predict_proba(self, X: Any) -> Any:
        """Each row's probabilities, with a column for each of `classes_`."""
        results = self._segment(X)
        return _like(X, [result.regime_probs[:, self._labels.argsort()] for result in results])

    def fit_predict(self, X: Any, y: Any = None) -> Any:
        """`fit`, and then `predict` on the same runs."""
        return self.fit(X, y).predict(X)

    def score(self, X: Any, y: Any = None) -> float:
        """The share of the known rows that are named right; without any, the selection score.

        A model that learned no names has each regime paired with the label that suits it best.
        """
        runs = self._runs(X)
        names, labels = _read_y(y, X, runs)
        if not labels:
            if y is not None and self._learned_from_y:
                raise SeamlineError(
                    "y knows no row of these runs, so they have no accuracy. "
                    "Split so that every test fold holds a labelled run."
                )
            return self._held_out_score([one_hot(run) for run in runs])
        truth = np.concatenate(names)
        found = np.concatenate([result.regimes for result in self._segment(runs)])[truth != ""]
        truth = truth[truth != ""]
        if self._learned_from_y or self.order is not None:
            return float(np.mean(np.array(self.model_.names)[found] == truth))
        confusion = pd.crosstab(truth, found).to_numpy()
        return float(confusion[linear_sum_assignment(confusion, maximize=True)].sum() / len(truth))

    def _runs(self, X: Any) -> list[Series]:
        check_is_fitted(self)
        for item in (items := _items(X)):
            # A frame's columns are found by name.
            if not is_frame(item) and (width := _width(item)) not in (None, self.n_features_in_):
                raise SeamlineError(
                    f"X has {width} features, but Segmenter is expecting {self.n_features_in_} "
                    "features as input. Reshape your data to (rows, features), with those of fit."
                )
        return self.model_._matched(items, time=False)

    def _segment(self, X: Any) -> list[Segmentation]:
        runs = self._runs(X)  # first, since there may be no model yet
        return self.model_.segment(runs, partial=self.partial)

    def __sklearn_tags__(self) -> Any:
        # It is no classifier to scikit-learn, which would then stratify its folds by row.
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags


def _check_overrides(overrides: Sequence[str]) -> None:
    """What `fit` would read by these, `y` and `predict` would know nothing of."""
    for key in (str(item).lstrip("+").partition("=")[0] for item in overrides):
        if key == "known" or (
            key.startswith("data.") and key not in ("data.columns", "data.inputs")
        ):
            raise SeamlineError(
                f"Segmenter takes its data from X and y, so {key} does not apply. "
                "Read the runs with seamline.read first."
            )


def _is_one_run(X: Any) -> bool:
    """An array or a column whose entries are runs is how splitters like runs of unlike lengths."""
    holds_objects = getattr(X, "ndim", None) == 1 and getattr(X, "dtype", None) == np.dtype(object)
    return is_single(X) and not (holds_objects and not all(map(pd.api.types.is_scalar, X)))


def _items(X: Any) -> list[Any]:
    """Each array, frame or file in `X`."""
    if issparse(X):
        raise SeamlineError("X is sparse. Give a dense array, such as X.toarray().")
    source = list(X) if is_single(X) and not _is_one_run(X) else X
    return [item for item, _ in expand(source, Notes())]


def _width(item: Any) -> int | None:
    """The columns of an array or a frame."""
    shape = np.shape(item)
    return None if not shape else shape[-1] if shape[1:] else 1


def _like(X: Any, results: list[np.ndarray]) -> Any:
    if len(results) == 1 and _is_one_run(X):
        return results[0]
    return np.stack(results) if getattr(X, "ndim", None) == 3 else results


def _read_y(y: Any, X: Any, runs: list[Series]) -> tuple[list[_Names], dict[str, Any]]:
    """The names in each run, and the label that each name stands for."""
    if y is None:
        given = [None] * len(runs)
    elif len(runs) == 1 and _is_one_run(X):
        given = [y]
    else:
        given = list(np.asarray(y) if is_frame(y) else y) if np.iterable(y) else [y]
    if len(given) != len(runs):
        raise SeamlineError(
            f"X has {counted(len(runs), 'run')}, but y has a length of {len(given):,}. "
            "Give a list with an array of labels for each run, or None for one without."
        )
    names = []
    labels: dict[str, Any] = {}
    for own, run in zip(given, runs, strict=True):
        cells = np.full(len(run), None) if own is None else np.asarray(own, dtype=object)
        if cells.shape not in ((len(run),), (len(run), 1)) or np.ndim(cells.flat[0]):
            raise SeamlineError(
                f"{run.name} has {len(run):,} rows, but its y has shape {cells.shape}. "
                "Give one label a row, and -1 where it is unknown."
            )
        codes, distinct = pd.factorize(cells.ravel())  # None and NaN get the code -1
        spelt = list(map(_name, distinct))
        names.append(np.array([*spelt, ""], dtype=object)[codes])
        labels |= {name: label for name, label in zip(spelt, distinct, strict=True) if name}
    return names, labels


def _name(label: Any) -> str:
    if isinstance(label, float | np.floating) and not label.is_integer():
        raise SeamlineError(
            f"y holds the continuous value {quote(label)}. Label rows with whole numbers or text."
        )
    name = as_written(label)
    return "" if name.strip() in ("", "-1") else name  # among strings, NumPy makes -1 one too


def _stretches(names: _Names) -> tuple[Stretch, ...]:
    spans = pairwise([0, *label_changepoints(names), len(names)])
    return tuple(Stretch(start, end, names[start], "y") for start, end in spans if names[start])


def _regime_labels(names: list[str], labels: dict[str, Any]) -> Shaped[np.ndarray, " regime"]:
    """Each regime's label. One that the user has not named gets one of the same kind."""
    if not all(isinstance(label, Real | np.bool_) for label in labels.values()):
        return np.array(names)
    unused = count(max([-1, *labels.values()]) + 1)
    return np.array([labels[name] if name in labels else next(unused) for name in names])
