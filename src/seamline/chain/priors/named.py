"""The priors whose chain has more states than there are regimes.

Regime k has the codes k * phases to (k + 1) * phases - 1, one for each of its phases.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from scipy.special import comb
from torch import Tensor

from seamline.chain.marginal import Lengths
from seamline.chain.online import Moves
from seamline.chain.posterior import MergedPosterior, Posterior, summed_by
from seamline.chain.priors.base import PathPrior
from seamline.chain.priors.ordered import OrderedPrior
from seamline.chain.priors.recurring import FreePrior
from seamline.chain.recurring import LEAST_LOG_SWITCH
from seamline.chain.sweep import Sweep

#: What a few labels usually call for. It holds where none can be held out.
USUAL_SHARPNESS = 0.55
_PHASE_ROUNDS = 40


class NamedPrior(PathPrior):
    """What they share: results show regimes, with probabilities that labels have calibrated."""

    #: The power of the regimes' probabilities. Below 1, it allows for the model being wrong.
    sharpness: Float[Tensor, ""]

    def _name_states(self, codes: Int[np.ndarray, " state"], phases: int) -> None:
        self.codes, self.phases = codes, phases
        self.register_buffer("sharpness", torch.tensor(USUAL_SHARPNESS))

    def shown(self, posterior: Posterior) -> Posterior:
        return MergedPosterior(posterior, self.codes // self.phases, float(self.sharpness))

    def _prepare(
        self, log_lik: Tensor, lengths: Lengths, stride: int = 1
    ) -> tuple[Float[Tensor, "batch time state"], Int[np.ndarray, " batch"], int]:
        if not np.array_equal(self.codes, np.arange(self.regimes)):
            log_lik = log_lik.index_select(2, torch.from_numpy(self.codes).to(log_lik.device))
        return super()._prepare(log_lik, lengths, stride)


class PhasedPrior(NamedPrior, FreePrior):
    """Regimes in any order. Inside one, a phase may be skipped but never returned to."""

    def __init__(self, codes: int, min_length: int = 1, phases: int = 1) -> None:
        super().__init__(codes, min_length)
        self._name_states(np.arange(codes), phases)

    @classmethod
    def build(cls, regimes: int, min_length: int, **settings: Any) -> Self:
        return cls(regimes, min_length, settings["phases"])

    def decode(self, posterior: Posterior, partial: bool) -> Int[np.ndarray, " time"]:
        """Each row's likeliest regime, which names more rows right than the likeliest path does."""
        if self.min_length > 1:
            return posterior.best_path // self.phases
        return summed_by(posterior.regime_probs, self.codes // self.phases).argmax(1)

    def _barred(self) -> Bool[Tensor, "code code"]:
        regime = torch.arange(self.regimes, device=self.next_logits.device) // self.phases
        return (regime[:, None] == regime).tril()


class TimedPrior(PhasedPrior):
    """Regimes in any order. A segment begins in any phase, and goes through all the later ones.

    Its length is then a sum of geometric ones: from a single row, to a bell about the mean.
    """

    @torch.no_grad()
    def start_from_regimes(self, paths: Sequence[Int[np.ndarray, " time"]]) -> None:
        """From paths that do not show the phases, which are fitted to the segments' lengths."""
        regime, phase = np.divmod(self.codes, self.phases)
        self._take_counts(paths, regime)
        if self.phases == 1:
            return
        firsts = [np.flatnonzero(np.diff(path, prepend=-1)) for path in paths]
        pairs = list(zip(paths, firsts, strict=True))
        visited = np.concatenate([path[own] for path, own in pairs])
        lengths = np.concatenate([np.diff(own, append=len(path)) for path, own in pairs])
        fits = [_phase_fit(lengths[visited == each], self.phases) for each in np.unique(regime)]
        entries, leaves = (np.array(each) for each in zip(*fits, strict=True))
        log_entry = torch.from_numpy(np.log(entries[regime, phase]))
        self.first_logits.add_(log_entry)
        self.next_logits.add_(log_entry)
        self.leave_logits.copy_(torch.from_numpy(leaves[regime]).logit())

    @torch.no_grad()
    def _take_counts(
        self, paths: Sequence[Int[np.ndarray, " time"]], shown: Int[np.ndarray, " state"]
    ) -> None:
        """Each state starts with the frequencies of what it is `shown` as in the paths."""
        counted = FreePrior(int(shown.max()) + 1, self.min_length)
        counted.start_from(paths)
        self.first_logits.copy_(counted.first_logits[shown])
        self.leave_logits.copy_(counted.leave_logits[shown])
        self.next_logits.copy_(counted.next_logits[shown][:, shown])

    def _barred(self) -> Bool[Tensor, "state state"]:
        state = torch.arange(self.regimes, device=self.next_logits.device)
        is_last = (state % self.phases == self.phases - 1)[:, None]
        return ~torch.where(is_last, self._may_follow(state), state[:, None] + 1 == state)

    def _may_follow(self, state: Int[Tensor, " state"]) -> Bool[Tensor, "state state"]:
        """Where a segment may begin, after each state's segment has ended."""
        return state[:, None] // self.phases != state // self.phases


class CyclePrior(TimedPrior):
    """The entries of `order` in a ring, which a run may join and leave anywhere."""

    order = "in a cycle"

    def __init__(self, order: Sequence[int], min_length: int = 1, phases: int = 1) -> None:
        super().__init__(len(order) * phases, min_length, phases)
        self.codes = _codes(order, phases)

    @classmethod
    def build(cls, regimes: int, min_length: int, **settings: Any) -> Self:
        phases = settings.get("phases", 1)
        return cls(settings.get("order") or range(regimes // phases), min_length, phases)

    def start_from(self, paths: Sequence[Int[np.ndarray, " time"]]) -> None:
        self._take_counts(paths, self.codes)

    def decode(self, posterior: Posterior, partial: bool) -> Int[np.ndarray, " time"]:
        """The likeliest path or, if the data force that off the ring, the nearest one on it."""
        path, barred = posterior.best_path, self._barred().numpy(force=True)
        if (barred[path[:-1], path[1:]] & (np.diff(path) != 0)).any():
            # So little for each row that agrees, that a whole lap costs less than one jump.
            gain = 1 / (self.regimes * self.min_length)
            agrees = np.eye(self.regimes)[path][None] * gain
            log_switch = np.where(barred, LEAST_LOG_SWITCH, -gain / 10)
            np.fill_diagonal(log_switch, 0)
            sizes = np.array([len(path)]), np.array([min(self.min_length, len(path))])
            ring = Sweep.recurring(agrees, np.zeros(self.regimes), log_switch, *sizes, threads=1)
            path = ring.best_path()[1]
        return self.codes[path] // self.phases

    def _moves(self, usual_rows: int, partial: bool) -> Moves:
        """Without the floor, since a settled path cannot be put back on the ring."""
        moves = super()._moves(usual_rows, partial)
        return moves._replace(switch=moves.switch * ~self._barred().numpy(force=True), cycles=True)

    def _may_follow(self, state: Int[Tensor, " state"]) -> Bool[Tensor, "state state"]:
        following = (state[:, None] // self.phases + 1) % (self.regimes // self.phases)
        return (following == state // self.phases) & super()._may_follow(state)


class SequencePrior(NamedPrior, OrderedPrior):
    """The regimes of `order`, which may repeat. Each entry is a segment, with all its phases."""

    def __init__(
        self, order: Sequence[int], min_length: int = 1, learn_w: bool = True, phases: int = 1
    ) -> None:
        super().__init__(len(order) * phases, min_length, learn_w)
        self._name_states(_codes(order, phases), phases)

    @classmethod
    def build(cls, regimes: int, min_length: int, **settings: Any) -> Self:
        return cls(settings["order"], min_length, settings["learn_w"], settings["phases"])

    def decode(self, posterior: Posterior, partial: bool) -> Int[np.ndarray, " time"]:
        return self.codes[super().decode(posterior, partial)] // self.phases


def _phase_fit(
    lengths: Int[np.ndarray, " segment"], phases: int
) -> tuple[Float[np.ndarray, " phase"], float]:
    """P(a segment begins in each phase) and P(a phase ends at a row), by EM.

    A segment with r phases to go has a negative binomial length. One segment of each is imagined.
    """
    left = np.arange(phases, 0, -1)
    ways = comb(lengths[:, None] - 1, left - 1)
    shares = np.full((len(lengths), phases), 1 / phases)
    for _ in range(_PHASE_ROUNDS):
        entry = (shares.sum(0) + 1) / (len(lengths) + phases)
        leave = min(((shares @ left).sum() + 1) / (lengths.sum() + 2), 0.99)
        weights = entry * ways * (leave / (1 - leave)) ** left
        shares = weights / weights.sum(1, keepdims=True)
    return entry, leave


def _codes(order: Sequence[int], phases: int) -> Int[np.ndarray, " state"]:
    return (np.array(order)[:, None] * phases + np.arange(phases)).ravel()
