"""Priors in which the chance of a change depends on a segment's age, and on weights w at each row.

Each regime is a row of states, its *ages*. The first lasts one row. A segment then grows older at
random, so its length is a sum of geometric ones. The weight w[t, j] multiplies the odds that regime
j begins at row t, and each row's moves are normalised again. `tilt` writes that as terms to add to
`log_lik`, so the same kernels still sum over all paths exactly.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad

from seamline.chain.autograd import ordered_total, partial_total
from seamline.chain.marginal import Lengths, check_room
from seamline.chain.online import Moves
from seamline.chain.open_ended import partial_sweeps
from seamline.chain.plain import precise
from seamline.chain.posterior import Posterior
from seamline.chain.priors.base import posteriors
from seamline.chain.priors.named import CyclePrior, NamedPrior, PhasedPrior, SequencePrior
from seamline.chain.sweep import Sweep

# The logit with which a first age is left. No gradient can move it from there.
_AT_ONCE = 25.0

Switch = Float[np.ndarray, "state state"]
LogW = Float[Tensor, "batch time regime"]
LogLik = Float[Tensor, "batch time state"]


class AgedPrior(NamedPrior):
    """What they share. Results show the regimes, as sure as the chain is of them."""

    def _name_states(self, codes: Int[np.ndarray, " state"], phases: int) -> None:
        super()._name_states(codes, phases)
        self.sharpness.fill_(1.0)

    def start_from_chain(
        self, first: Float[np.ndarray, " state"], switch: Switch, rows: int
    ) -> None:
        """From the probabilities of a Markov chain, in runs of so many `rows`."""
        raise NotImplementedError

    def tilt(
        self, log_w: LogW, lengths: Int[np.ndarray, " batch"] | None, first: int = 0
    ) -> LogLik:
        """For the rows from `first` on, of runs of these `lengths` if they are whole.

        `log_w` is 0 at a run's first row and in the padding. The last row lacks its normaliser,
        which needs the next row's w.
        """
        raise NotImplementedError

    def by_position(
        self, rows: int, lengths: Int[np.ndarray, " batch"] | None, first: int = 0
    ) -> Float[Tensor, "batch time 1"] | float:
        """What `tilt` adds to `log_w`, for where in its run a row lies."""
        return 0.0

    def _tilt(self, log_w: LogW, entering: Float[Tensor, "#batch state regime"]) -> LogLik:
        log_w = precise(log_w)
        normaliser = torch.log1p(torch.expm1(log_w[:, 1:]) @ entering.mT)
        gained = pad(log_w[..., None], (0, self.phases - 1)).flatten(2)
        return (gained - pad(normaliser, (0, 0, 0, 1))).float()


class AgedFreePrior(AgedPrior, PhasedPrior):
    """Regimes in any order. A segment may end at any age but the first."""

    @torch.no_grad()
    def start_from_chain(
        self, first: Float[np.ndarray, " state"], switch: Switch, rows: int
    ) -> None:
        stay = torch.from_numpy(switch.diagonal().copy())
        self.first_logits.copy_(torch.from_numpy(first).clamp(min=1e-6).log())
        self.leave_logits.copy_(-stay.logit(1e-9))
        self.leave_logits[:: self.phases] = _AT_ONCE
        self.next_logits.copy_(torch.from_numpy(switch).clamp(min=1e-9).log())

    def tilt(
        self, log_w: LogW, lengths: Int[np.ndarray, " batch"] | None, first: int = 0
    ) -> LogLik:
        return self._tilt(log_w, self.log_switch().exp()[None, :, :: self.phases])

    def _barred(self) -> Bool[Tensor, "state state"]:
        state = torch.arange(self.regimes, device=self.next_logits.device)
        regime, is_first = state // self.phases, state % self.phases == 0
        ages = (state[:, None] + 1 == state) & ~is_first
        return ~(ages | (~is_first[:, None] & is_first & self._follows(regime)))

    def _follows(self, regime: Int[Tensor, " state"]) -> Bool[Tensor, "state state"]:
        return regime[:, None] != regime


class AgedCyclePrior(AgedFreePrior, CyclePrior):
    """The same, with each regime once in a ring."""

    def _follows(self, regime: Int[Tensor, " state"]) -> Bool[Tensor, "state state"]:
        return (regime[:, None] + 1) % (self.regimes // self.phases) == regime


class AgedOrderedPrior(AgedPrior, SequencePrior):
    """Every regime once, in order, through all its ages. Their lengths scale with the run's.

    The weight on where in a run changes fall joins w. A partial run takes the usual length for its
    own, and may begin and end in any state.
    """

    usual_rows: Tensor

    def __init__(self, order: Sequence[int], learn_w: bool = True, phases: int = 2) -> None:
        super().__init__(order, 1, learn_w, phases)
        #: The log of the odds of leaving each state at a row, times the run's length.
        self.log_rates = nn.Parameter(torch.zeros(self.regimes), requires_grad=learn_w)
        self.register_buffer("usual_rows", torch.tensor(1))

    @classmethod
    def build(cls, regimes: int, min_length: int, **settings: Any) -> Self:
        return cls(range(regimes // settings["phases"]), settings["learn_w"], settings["phases"])

    @torch.no_grad()
    def start_from_chain(
        self, first: Float[np.ndarray, " state"], switch: Switch, rows: int
    ) -> None:
        """If w is fixed, all states have one rate, which makes all placings equally likely."""
        rates = switch.diagonal(1)[np.arange(1, self.regimes) % self.phases != 1]
        self.log_rates.fill_(math.log(self.regimes))
        self.usual_rows.fill_(rows)
        if self.log_rates.requires_grad:
            learned = np.flatnonzero(np.arange(self.regimes - 1) % self.phases)
            self.log_rates[learned] = torch.from_numpy(np.log(rows * rates / (1 - rates))).float()

    def tilt(
        self, log_w: LogW, lengths: Int[np.ndarray, " batch"] | None, first: int = 0
    ) -> LogLik:
        log_w = log_w + self.by_position(log_w.shape[1], lengths, first)
        leave = self._logits(lengths).sigmoid()
        return self._tilt(log_w, leave[:, :-1].diag_embed(1)[..., :: self.phases])

    def by_position(
        self, rows: int, lengths: Int[np.ndarray, " batch"] | None, first: int = 0
    ) -> Float[Tensor, "batch time 1"] | float:
        if lengths is None:
            return 0.0
        position = torch.from_numpy((first + np.arange(rows)) / lengths[:, None]).to(self.log_rates)
        return (self.log_w(position) * ((position > 0) & (position < 1)))[..., None]

    def log_marginal(
        self, log_lik: LogLik, lengths: Lengths = None, *, stride: int = 1, partial: bool = False
    ) -> Float[Tensor, " batch"]:
        folded, log_ends, rows = self._folded(log_lik, lengths, partial)
        if partial:
            return partial_total(folded, log_ends, rows, 1).to(log_lik.dtype)
        return ordered_total(folded, None, log_ends, rows, np.ones_like(rows)).to(log_lik.dtype)

    @torch.no_grad()
    def posterior(
        self, log_lik: LogLik, lengths: Lengths = None, *, partial: bool = False
    ) -> list[Posterior]:
        folded, log_ends, rows = self._folded(log_lik, lengths, partial)
        entries, threads = folded.numpy(force=True), torch.get_num_threads()
        if partial:
            return list(map(Posterior, partial_sweeps(entries, log_ends, rows, 1, threads)))
        return posteriors(Sweep.ordered(entries, None, log_ends, rows, np.ones_like(rows), threads))

    def _moves(self, usual_rows: int, partial: bool) -> Moves:
        leave = self._logits(np.array([usual_rows]))[0].sigmoid().numpy(force=True)
        moves = super()._moves(usual_rows, partial)
        return moves._replace(stay=1 - leave, switch=np.diag(leave[:-1], 1))

    def _logits(self, lengths: Int[np.ndarray, " batch"] | None) -> Float[Tensor, "#batch state"]:
        """Of leaving each state at a row. Where the rates are learned, the last is never left."""
        device = self.log_rates.device
        rows = self.usual_rows[None] if lengths is None else torch.from_numpy(lengths).to(device)
        state = torch.arange(self.regimes, device=device)
        logits = precise(self.log_rates) - precise(rows)[:, None].log()
        if self.log_rates.requires_grad:
            logits = logits.masked_fill(state == self.regimes - 1, -_AT_ONCE)
        return logits.masked_fill(state % self.phases == 0, _AT_ONCE)

    def _folded(
        self, log_lik: LogLik, lengths: Lengths, partial: bool
    ) -> tuple[LogLik, Float[np.ndarray, "batch state"], Int[np.ndarray, " batch"]]:
        """With the chain's own probabilities in it, and the weights of how a path ends.

        Every row pays for a stay. The first and last row put right those that were changes.
        """
        log_lik, rows, _ = self._prepare(log_lik, lengths)
        logits = self._logits(None if partial else rows).to(log_lik.device).expand(len(rows), -1)
        log_stay, changes = logsigmoid(-logits), logits.cumsum(1) - logits
        folded = log_lik + log_stay[:, None].to(log_lik.dtype)
        folded[:, 0] -= changes.to(log_lik.dtype)
        folded[np.arange(len(rows)), rows - 1] += (changes - log_stay).to(log_lik.dtype)
        log_ends = np.full((len(rows), self.regimes), -math.log(self.regimes))
        if not partial:
            check_room(rows, self.regimes)
            log_ends[:, :-1], log_ends[:, -1] = -np.inf, 0
        return folded, log_ends, rows
