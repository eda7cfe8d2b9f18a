"""Every regime once, in order."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from seamline.chain.autograd import partial_total
from seamline.chain.marginal import (
    Lengths,
    check_room,
    closed_ends,
    log_mean_weight,
    open_ends,
    ordered_marginal,
)
from seamline.chain.online import Moves
from seamline.chain.open_ended import partial_sweeps
from seamline.chain.plain import precise
from seamline.chain.posterior import Posterior
from seamline.chain.priors.base import PathPrior, overhang, posteriors
from seamline.chain.sweep import Sweep
from seamline.data import Series, check_segments
from seamline.errors import SeamlineError

# log w is a sum of this many cosines. The number is part of the checkpoint format.
_COSINES = 8
_POSITIONS_AT_ONCE = 1 << 18


class OrderedPrior(PathPrior):
    """Every regime once, in order, with a smooth weight w on where in the run a change falls.

    Where the regimes cannot all have `min_length` rows, the minimum shrinks to what fits. On a
    partial run every (first, last) pair of regimes is equally likely, the first and last segment
    may be short, and w is flat: a position in a fragment says nothing about the whole.
    """

    recurs, order = False, "in order"
    w_coefficients: Float[Tensor, " cosine"]

    def __init__(self, regimes: int, min_length: int = 1, learn_w: bool = True) -> None:
        super().__init__(regimes, min_length)
        self.w_coefficients = nn.Parameter(torch.zeros(_COSINES), requires_grad=learn_w)

    @classmethod
    def build(cls, regimes: int, min_length: int, **settings: Any) -> Self:
        return cls(regimes, min_length, settings["learn_w"])

    @classmethod
    def check_runs(
        cls, runs: Sequence[Series], regimes: int, min_length: int, partial: bool
    ) -> None:
        check_segments(regimes, max(runs, key=len) if partial else runs)
        if not partial and regimes * min_length > len(shortest := min(runs, key=len)):
            raise SeamlineError(
                f"{shortest.name} has {len(shortest):,} rows, too few for {regimes} segments of "
                f"min_length={min_length}. Lower one of the two."
            )

    def decode(self, posterior: Posterior, partial: bool) -> Int[np.ndarray, " time"]:
        """Each changepoint at its posterior median, which errs by fewer rows than the mode does."""
        if partial:
            return posterior.best_path
        probs = posterior.regime_probs
        path, later = np.zeros(len(probs), dtype=np.int64), np.zeros(len(probs), dtype=probs.dtype)
        last = len(probs)
        for regime in range(self.regimes - 1, 0, -1):
            later += probs[:, regime]
            # Rounding must not leave a segment empty.
            last = min(max(int(np.argmax(later >= 0.5)), regime), last - 1)
            path[last:] += 1
        return path

    def log_w(self, position: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
        """The log weight of a change at each position, from 0 (a run's start) to 1 (its end)."""
        coefficients = self.w_coefficients
        position = torch.as_tensor(position, dtype=coefficients.dtype, device=coefficients.device)
        frequencies = math.pi * torch.arange(1, _COSINES + 1).to(coefficients)
        pieces = position.reshape(-1, 1).split(_POSITIONS_AT_ONCE)
        # Not a matrix product, which autocast would round to half precision.
        values = [(torch.cos(piece * frequencies) * coefficients).sum(1) for piece in pieces]
        return torch.cat(values).reshape(position.shape)

    def log_prior(self) -> Float[Tensor, ""]:
        return -self.w_coefficients.square().sum() / 2

    def log_marginal(
        self,
        log_lik: Float[Tensor, "batch time regime"],
        lengths: Lengths = None,
        *,
        stride: int = 1,
        partial: bool = False,
    ) -> Float[Tensor, " batch"]:
        log_lik, rows, min_length = self._prepare(log_lik, lengths, stride)
        if not partial:
            check_room(rows, self.regimes)
            min_lengths = np.minimum(min_length, rows // self.regimes)
            return ordered_marginal(log_lik, self._weights(log_lik, rows), rows, min_lengths)
        log_priors = open_ends(rows, min_length, self.regimes)
        log_lik, rows, _ = overhang(log_lik, rows, min_length)
        return partial_total(log_lik, log_priors, rows, min_length).to(log_lik.dtype)

    @torch.no_grad()
    def posterior(
        self,
        log_lik: Float[Tensor, "batch time regime"],
        lengths: Lengths = None,
        *,
        partial: bool = False,
    ) -> list[Posterior]:
        log_lik, rows, min_length = self._prepare(log_lik, lengths)
        log_lik, threads = log_lik.detach().cpu(), torch.get_num_threads()
        if partial:
            log_priors = open_ends(rows, min_length, self.regimes)
            log_lik, rows, _ = overhang(log_lik, rows, min_length)
            each = partial_sweeps(log_lik.numpy(), log_priors, rows, min_length, threads)
            return [Posterior(sweeps, min_length - 1) for sweeps in each]

        check_room(rows, self.regimes)
        min_lengths = np.minimum(min_length, rows // self.regimes)
        log_ends = closed_ends(rows, min_lengths, self.regimes)
        weights = None
        if (log_w := self._weights(log_lik, rows)) is not None:
            log_ends -= log_mean_weight(log_lik, log_w, log_ends, rows, min_lengths).numpy()[
                :, None
            ]
            weights = log_w.numpy()
        sweep = Sweep.ordered(log_lik.numpy(), weights, log_ends, rows, min_lengths, threads)
        return posteriors(sweep)

    def _moves(self, usual_rows: int, partial: bool) -> Moves:
        """w needs the run's length. In its place, changes come at the rate that training saw."""
        log_first, stay = np.zeros(self.regimes), np.ones(self.regimes)
        log_first[1:] = 0 if partial else -np.inf
        switch = np.eye(self.regimes, k=1) * min(0.5, self.regimes / usual_rows)
        return Moves(log_first, stay, switch, True, self.min_length, self.phases)

    def _weights(
        self, log_lik: Tensor, lengths: Int[np.ndarray, " batch"]
    ) -> Float[Tensor, "#batch time"] | None:
        """log_w at every row of each series, or None if it is flat and is not being learned."""
        learning = self.w_coefficients.requires_grad and torch.is_grad_enabled()
        if len(lengths) == 0 or not (learning or self.w_coefficients.any()):
            return None
        distinct = lengths[:1] if lengths.min() == lengths.max() else lengths
        position = np.arange(1, log_lik.shape[1] + 1) / distinct[:, None]
        return precise(self.log_w(torch.from_numpy(position)).to(log_lik.device))
