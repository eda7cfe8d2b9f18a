"""What training and segmenting ask of a prior over paths of regimes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.functional import pad

from seamline.chain.marginal import (
    Lengths,
    checked,
)
from seamline.chain.online import Moves
from seamline.chain.plain import without_padding
from seamline.chain.posterior import Posterior
from seamline.chain.sweep import Sweep
from seamline.checks import check_whole
from seamline.data import Series, check_segments
from seamline.errors import SeamlineError


class PathPrior(nn.Module, ABC):
    """A learned distribution over the regime of every row."""

    #: Whether regimes come back, so that any stretch of a run is as good a sample as the whole.
    recurs: ClassVar[bool]
    #: How the regimes follow each other, in words.
    order: ClassVar[str]

    def __init__(self, regimes: int, min_length: int = 1) -> None:
        super().__init__()
        self.regimes = check_whole("regimes", regimes, 1)
        self.min_length = check_whole("min_length", min_length, 1)
        #: The column of `log_lik` that each state of the chain reads, and how many a regime has.
        self.codes, self.phases = np.arange(self.regimes), 1

    @classmethod
    def build(cls, regimes: int, min_length: int, **settings: Any) -> Self:
        """The prior of a model with these settings, of which it takes those that it has."""
        return cls(regimes, min_length)

    @classmethod
    def visits_all(cls, partial: bool) -> bool:
        """Whether every path holds each regime exactly once."""
        return not (cls.recurs or partial)

    @classmethod
    def check_runs(
        cls, runs: Sequence[Series], regimes: int, min_length: int, partial: bool
    ) -> None:
        """Refuse training runs that have no room for the regimes."""
        check_segments(regimes, max(runs, key=len))

    def start_from(self, paths: Sequence[Int[np.ndarray, " time"]]) -> None:
        """Set the parameters from `paths`: the regime of every row of some runs."""

    def shown(self, posterior: Posterior) -> Posterior:
        """From the posterior over the chain's states to the one over regimes."""
        return posterior

    def decode(self, posterior: Posterior, partial: bool) -> Int[np.ndarray, " time"]:
        """The one path that a result shows."""
        return posterior.best_path

    @abstractmethod
    def log_marginal(
        self,
        log_lik: Float[Tensor, "batch time regime"],
        lengths: Lengths = None,
        *,
        stride: int = 1,
        partial: bool = False,
    ) -> Float[Tensor, " batch"]:
        """log P(series), summed over all paths; differentiable in `log_lik` and the parameters.

        `log_lik` holds every `stride`-th row. With `partial`, a run may start late and stop early.
        """

    @abstractmethod
    def posterior(
        self,
        log_lik: Float[Tensor, "batch time regime"],
        lengths: Lengths = None,
        *,
        partial: bool = False,
    ) -> list[Posterior]:
        """P(path | series) for each series. It is always worked out on the CPU."""

    def _moves(self, usual_rows: int, partial: bool) -> Moves:
        """The prior for a run whose end is not known. Those of training had `usual_rows`."""
        raise NotImplementedError

    @abstractmethod
    def log_prior(self) -> Float[Tensor, ""]:
        """A weak penalty on the parameters, to add to the objective once for a data set."""

    def extra_repr(self) -> str:
        return f"regimes={self.regimes}, min_length={self.min_length}"

    def _prepare(
        self, log_lik: Tensor, lengths: Lengths, stride: int = 1
    ) -> tuple[Float[Tensor, "batch time regime"], Int[np.ndarray, " batch"], int]:
        """The checked arguments, and the minimum length in strides."""
        log_lik, rows = checked(log_lik, lengths)
        if log_lik.shape[2] != self.regimes:
            raise SeamlineError(
                f"log_lik has {log_lik.shape[2]} regimes on its last axis; "
                f"this prior needs {self.regimes}."
            )
        # Rounded down, so that every path allowed on all rows is still allowed on these.
        strides = self.min_length // check_whole("stride", stride, 1)
        return log_lik, rows, max(1, min(strides, log_lik.shape[1]))


def overhang(
    log_lik: Float[Tensor, "batch time regime"], lengths: Int[np.ndarray, " batch"], min_length: int
) -> tuple[Tensor, Int[np.ndarray, " batch"], Int[np.ndarray, " batch"]]:
    """Lengthen each series at both ends by min_length - 1 rows that favour no regime.

    The first and last segment then need only one real row each, and the kernels need not know of
    open ends. Returns the new log_lik, lengths and minimum lengths.
    """
    extra = min_length - 1
    if extra:
        padded = (lengths < log_lik.shape[1]).any()
        log_lik = pad(
            without_padding(log_lik, lengths) if padded else log_lik, (0, 0, extra, extra)
        )
    return log_lik, lengths + 2 * extra, np.full_like(lengths, min_length)


def posteriors(sweep: Sweep, extra_rows: int = 0) -> list[Posterior]:
    return [Posterior([sweep[series]], extra_rows) for series in range(len(sweep.lengths))]
