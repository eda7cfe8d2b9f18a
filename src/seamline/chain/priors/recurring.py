"""Regimes in any order, any number of times."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from seamline.chain.autograd import kernels_can_run, recurring_total
from seamline.chain.marginal import (
    Lengths,
)
from seamline.chain.online import Moves
from seamline.chain.plain import precise
from seamline.chain.posterior import Posterior
from seamline.chain.priors.base import PathPrior, overhang, posteriors
from seamline.chain.priors.switches import Chain, Switches
from seamline.chain.recurring import LEAST_LOG_SWITCH
from seamline.chain.sweep import Sweep
from seamline.errors import SeamlineError

# Until it has learned better, the chain expects a segment to outlast its minimum by this much.
_INITIAL_SPARE_ROWS = 100


class FreePrior(PathPrior):
    """Regimes in any order, any number of times, each for at least `min_length` rows.

    From then on regime i ends at each row with probability sigmoid(leave_logits[i]), and the next
    is drawn from softmax(next_logits[i]) without i itself. On a partial run the first and last
    segment may be short; otherwise a run with no room for two segments has one.
    """

    recurs, order = True, "in any order"

    def __init__(self, regimes: int, min_length: int = 1) -> None:
        super().__init__(regimes, min_length)
        self.first_logits = nn.Parameter(torch.zeros(regimes))
        self.leave_logits = nn.Parameter(torch.full((regimes,), -math.log(_INITIAL_SPARE_ROWS)))
        self.next_logits = nn.Parameter(torch.zeros(regimes, regimes))

    def log_switch(self, stride: int = 1) -> Float[Tensor, "regime regime"]:
        """log P(regime `stride` rows on | regime now), once a segment has its minimum length."""
        log_stay = stride * logsigmoid(-precise(self.leave_logits).clamp(min=LEAST_LOG_SWITCH))
        log_leave = torch.log(-torch.expm1(log_stay))[:, None] + self._log_next()
        # A lone regime has nowhere to go. Multiplying keeps its parameters in the graph, for DDP.
        log_switch = torch.where(self._same(), log_stay, log_leave) * (self.regimes > 1)
        return log_switch.clamp(min=LEAST_LOG_SWITCH)

    @torch.no_grad()
    def start_from(self, paths: Sequence[Int[np.ndarray, " time"]]) -> None:
        """Set the probabilities to the smoothed frequencies in `paths`: each row's regime."""
        # Each regime is lent one segment of average length, and one run's start is shared out.
        firsts = np.full(self.regimes, 1 / self.regimes)
        switches = np.full((self.regimes, self.regimes), 1 / max(self.regimes - 1, 1))
        spare_rows, leaves, segments = np.zeros(self.regimes), np.ones(self.regimes), 0
        for path in map(np.asarray, paths):
            if len(path) == 0 or path.min() < 0 or path.max() >= self.regimes:
                raise SeamlineError(f"Each path must hold regimes from 0 to {self.regimes - 1}.")
            starts = np.flatnonzero(np.diff(path, prepend=-1))
            visited, durations = path[starts], np.diff(starts, append=len(path))
            firsts[visited[0]] += 1
            np.add.at(switches, (visited[:-1], visited[1:]), 1)
            np.add.at(leaves, visited[:-1], 1)
            np.add.at(spare_rows, visited, np.maximum(durations - self.min_length, 0))
            segments += len(visited)
        spare_rows += max(spare_rows.sum() / segments, 1) if segments else _INITIAL_SPARE_ROWS
        self.first_logits.copy_(torch.from_numpy(np.log(firsts)))
        self.leave_logits.copy_(torch.from_numpy(np.log(leaves / spare_rows)))
        self.next_logits.copy_(torch.from_numpy(np.log(switches)))

    def log_prior(self) -> Float[Tensor, ""]:
        # One imagined start, and one imagined switch from each regime, spread over all outcomes:
        # 0 when they are equally likely, and it keeps what training never saw from being ruled out.
        others = max(self.regimes - 1, 1)
        log_first = self.first_logits.log_softmax(0) + math.log(self.regimes)
        log_next = (self._log_next() + math.log(others)).masked_fill(self._barred(), 0)
        return log_first.mean() + log_next.sum().to(log_first) / others

    def log_marginal(
        self,
        log_lik: Float[Tensor, "batch time regime"],
        lengths: Lengths = None,
        *,
        stride: int = 1,
        partial: bool = False,
    ) -> Float[Tensor, " batch"]:
        log_lik, rows, min_length = self._prepare(log_lik, lengths, stride)
        log_lik, rows, min_lengths = self._fit_ends(log_lik, rows, min_length, partial)
        total = recurring_total(log_lik, *self._chain(stride), rows, min_lengths)
        return total.to(log_lik.dtype)

    @torch.no_grad()
    def posterior(
        self,
        log_lik: Float[Tensor, "batch time regime"],
        lengths: Lengths = None,
        *,
        partial: bool = False,
    ) -> list[Posterior]:
        log_lik, rows, min_length = self._prepare(log_lik, lengths)
        log_lik, rows, min_lengths = self._fit_ends(log_lik, rows, min_length, partial)
        tensors = log_lik, *self._chain(stride=1)
        entries, log_first, log_switch = (each.numpy(force=True) for each in tensors)
        sweep = Sweep.recurring(
            entries, log_first, log_switch, rows, min_lengths, torch.get_num_threads()
        )
        return posteriors(sweep, min_length - 1 if partial else 0)

    def _moves(self, usual_rows: int, partial: bool) -> Moves:
        log_first, log_switch = (
            each.double().numpy(force=True) for each in (self._log_first(), self.log_switch())
        )
        stay = np.exp(log_switch.diagonal())
        switch = np.exp(log_switch) * ~self._same().numpy(force=True)
        return Moves(log_first, stay, switch, False, self.min_length, self.phases)

    def _chain(self, stride: int) -> Chain:
        """The log probabilities of the first regime and of the switches."""

        def plain() -> Chain:
            return self._log_first(), self.log_switch(stride)

        is_ours = type(self).log_switch is FreePrior.log_switch
        in_numpy = self.next_logits.is_cpu and kernels_can_run(self.next_logits)
        if not (is_ours and self.regimes > 1 and in_numpy):
            return plain()
        logits = self.first_logits, self.leave_logits, self.next_logits
        return Switches.apply(plain, self._barred().numpy(), stride, *logits)

    def _same(self) -> Bool[Tensor, "regime regime"]:
        return torch.eye(self.regimes, dtype=torch.bool, device=self.next_logits.device)

    def _barred(self) -> Bool[Tensor, "regime regime"]:
        """Where a regime that ends cannot go."""
        return self._same()

    def _log_first(self) -> Float[Tensor, " regime"]:
        return precise(self.first_logits).log_softmax(0).clamp(min=LEAST_LOG_SWITCH)

    def _log_next(self) -> Float[Tensor, "regime regime"]:
        return precise(self.next_logits).masked_fill(self._barred(), -1e30).log_softmax(1)

    @staticmethod
    def _fit_ends(
        log_lik: Tensor, lengths: Int[np.ndarray, " batch"], min_length: int, partial: bool
    ) -> tuple[Tensor, Int[np.ndarray, " batch"], Int[np.ndarray, " batch"]]:
        if partial:
            return overhang(log_lik, lengths, min_length)
        return log_lik, lengths, np.minimum(min_length, lengths)
