"""Scores of a segmentation against labels: plain functions, and torchmetrics `Metric`s.

Each `Metric` takes one series an update, with the arguments of its function, and computes the
mean over all series seen, on all ranks.
"""

from typing import Any

import torch
from numpy.typing import ArrayLike
from torchmetrics import Metric

from seamline.scores import Annotations, Changepoints, adjusted_rand, covering, f1

__all__ = ["F1", "AdjustedRand", "Covering", "adjusted_rand", "covering", "f1"]


class _MeanOverSeries(Metric):
    is_differentiable = False
    higher_is_better = True
    full_state_update = False

    total: torch.Tensor
    series: torch.Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("series", torch.tensor(0), dist_reduce_fx="sum")

    def _add(self, score: float) -> None:
        self.total += score
        self.series += 1

    def compute(self) -> torch.Tensor:
        return self.total / self.series


class Covering(_MeanOverSeries):
    """The mean of `covering`."""

    def update(self, predicted: Changepoints, truth: Annotations, rows: int) -> None:
        self._add(covering(_on_host(predicted), _on_host(truth), int(rows)))


class F1(_MeanOverSeries):
    """The mean of `f1`. A `margin` given to `update` replaces the metric's own for that series."""

    def __init__(self, margin: int = 5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.margin = margin

    def update(
        self, predicted: Changepoints, truth: Annotations, rows: int, margin: int | None = None
    ) -> None:
        margin = self.margin if margin is None else margin
        self._add(f1(_on_host(predicted), _on_host(truth), int(rows), margin))


class AdjustedRand(_MeanOverSeries):
    """The mean of `adjusted_rand`."""

    def update(self, predicted_labels: ArrayLike, true_labels: ArrayLike) -> None:
        self._add(adjusted_rand(_on_host(predicted_labels), _on_host(true_labels)))


def _on_host(values: Any) -> Any:
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else values
