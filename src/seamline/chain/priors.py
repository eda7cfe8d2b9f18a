"""Learned priors over paths of regimes: each regime once and in order, or in any order."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad

from seamline.chain.autograd import ordered_total, recurring_total
from seamline.chain.marginal import (
    Lengths,
    check_room,
    checked,
    closed_ends,
    log_mean_weight,
    open_ends,
    ordered_marginal,
)
from seamline.chain.plain import precise, without_padding
from seamline.chain.posterior import Posterior
from seamline.chain.recurring import LEAST_LOG_SWITCH
from seamline.chain.sweep import Sweep
from seamline.checks import check_whole
from seamline.errors import SeamlineError

# log w is a sum of this many cosines. The number is part of the checkpoint format.
_COSINES = 8
_POSITIONS_AT_ONCE = 1 << 18
# Until it has learned better, the chain expects a segment to outlast its minimum by this much.
_INITIAL_SPARE_ROWS = 100


class _PathPrior(nn.Module, ABC):
    """What training and segmenting ask of a prior."""

    def __init__(self, regimes: int, min_length: int = 1) -> None:
        super().__init__()
        self.regimes = check_whole("regimes", regimes, 1)
        self.min_length = check_whole("min_length", min_length, 1)

    @abstractmethod
    def log_marginal(
        self,
        log_lik: Float[Tensor, "batch step regime"],
        lengths: Lengths = None,
        *,
        stride: int = 1,
        partial: bool = False,
    ) -> Float[Tensor, " batch"]:
        """log P(series), summed over all paths; differentiable in `log_lik` and the parameters.

        A step stands for `stride` rows. With `partial`, a run may start late and stop early.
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

    @abstractmethod
    def log_prior(self) -> Float[Tensor, ""]:
        """A weak penalty on the parameters, to add to the objective once for a data set."""

    def extra_repr(self) -> str:
        return f"regimes={self.regimes}, min_length={self.min_length}"

    def _prepare(
        self, log_lik: Tensor, lengths: Lengths, stride: int = 1
    ) -> tuple[Float[Tensor, "batch step regime"], Int[np.ndarray, " batch"], int]:
        """The checked arguments, and the minimum length in steps."""
        log_lik, rows = checked(log_lik, lengths)
        if log_lik.shape[2] != self.regimes:
            raise SeamlineError(
                f"log_lik has {log_lik.shape[2]} regimes on its last axis; "
                f"this prior needs {self.regimes}."
            )
        # Rounded down, so that every path allowed on rows is still allowed on steps.
        steps = self.min_length // check_whole("stride", stride, 1)
        return log_lik, rows, max(1, min(steps, log_lik.shape[1]))


class OrderedPrior(_PathPrior):
    """Every regime once, in order, with a smooth weight w on where in the run a change falls.

    Where the regimes cannot all have `min_length` rows, the minimum shrinks to what fits. On a
    partial run every (first, last) pair of regimes is equally likely, the first and last segment
    may be short, and w is flat: a position in a fragment says nothing about the whole.
    """

    w_coefficients: Float[Tensor, " cosine"]

    def __init__(self, regimes: int, min_length: int = 1, learn_w: bool = True) -> None:
        super().__init__(regimes, min_length)
        self.w_coefficients = nn.Parameter(torch.zeros(_COSINES), requires_grad=learn_w)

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
        log_lik: Float[Tensor, "batch step regime"],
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
        log_ends = open_ends(rows, min_length, self.regimes)
        log_lik, *sizes = _overhang(log_lik, rows, min_length)
        totals = torch.stack(
            [
                ordered_total(log_lik[:, :, -count:], None, log_ends[:, :count], *sizes)
                for count in range(self.regimes, 0, -1)
            ]
        )
        # logsumexp has a NaN gradient where every term is -inf.
        impossible = totals.isneginf().all(0)
        total = totals.masked_fill(impossible, 0).logsumexp(0).masked_fill(impossible, -torch.inf)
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
        log_lik, threads = log_lik.detach().cpu(), torch.get_num_threads()
        if partial:
            log_ends = open_ends(rows, min_length, self.regimes)
            log_lik, rows, min_lengths = _overhang(log_lik, rows, min_length)
            cells, sizes = log_lik.numpy(), (rows, min_lengths, threads)
            sweeps = [
                Sweep.ordered(cells[:, :, -count:], None, log_ends[:, :count], *sizes)
                for count in range(self.regimes, 0, -1)
            ]
            return _posteriors(sweeps, min_length - 1)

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
        return _posteriors([sweep])

    def _weights(
        self, log_lik: Tensor, lengths: Int[np.ndarray, " batch"]
    ) -> Float[Tensor, "#batch step"] | None:
        """log_w at every step of each series, or None if it is flat and is not being learned."""
        learning = self.w_coefficients.requires_grad and torch.is_grad_enabled()
        if len(lengths) == 0 or not (learning or self.w_coefficients.any()):
            return None
        distinct = lengths[:1] if lengths.min() == lengths.max() else lengths
        position = np.arange(1, log_lik.shape[1] + 1) / distinct[:, None]
        return precise(self.log_w(torch.from_numpy(position)).to(log_lik.device))


class FreePrior(_PathPrior):
    """Regimes in any order, any number of times, each for at least `min_length` rows.

    From then on regime i ends at each row with probability sigmoid(leave_logits[i]), and the next
    is drawn from softmax(next_logits[i]) without i itself. On a partial run the first and last
    segment may be short; otherwise a run with no room for two segments has one.
    """

    def __init__(self, regimes: int, min_length: int = 1) -> None:
        super().__init__(regimes, min_length)
        self.first_logits = nn.Parameter(torch.zeros(regimes))
        self.leave_logits = nn.Parameter(torch.full((regimes,), -math.log(_INITIAL_SPARE_ROWS)))
        self.next_logits = nn.Parameter(torch.zeros(regimes, regimes))

    def log_switch(self, stride: int = 1) -> Float[Tensor, "regime regime"]:
        """log P(regime at the next step | regime now), once a segment has its minimum length."""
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
        log_next = (self._log_next() + math.log(others)).masked_fill(self._same(), 0)
        return log_first.mean() + log_next.sum().to(log_first) / others

    def log_marginal(
        self,
        log_lik: Float[Tensor, "batch step regime"],
        lengths: Lengths = None,
        *,
        stride: int = 1,
        partial: bool = False,
    ) -> Float[Tensor, " batch"]:
        log_lik, rows, min_length = self._prepare(log_lik, lengths, stride)
        log_lik, rows, min_lengths = self._fit_ends(log_lik, rows, min_length, partial)
        log_first = self._log_first()
        total = recurring_total(log_lik, log_first, self.log_switch(stride), rows, min_lengths)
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
        tensors = log_lik, self._log_first(), self.log_switch()
        cells, log_first, log_switch = (each.numpy(force=True) for each in tensors)
        sweep = Sweep.recurring(
            cells, log_first, log_switch, rows, min_lengths, torch.get_num_threads()
        )
        return _posteriors([sweep], min_length - 1 if partial else 0)

    def _same(self) -> Bool[Tensor, "regime regime"]:
        return torch.eye(self.regimes, dtype=torch.bool, device=self.next_logits.device)

    def _log_first(self) -> Float[Tensor, " regime"]:
        return precise(self.first_logits).log_softmax(0).clamp(min=LEAST_LOG_SWITCH)

    def _log_next(self) -> Float[Tensor, "regime regime"]:
        return precise(self.next_logits).masked_fill(self._same(), -1e30).log_softmax(1)

    @staticmethod
    def _fit_ends(
        log_lik: Tensor, lengths: Int[np.ndarray, " batch"], min_length: int, partial: bool
    ) -> tuple[Tensor, Int[np.ndarray, " batch"], Int[np.ndarray, " batch"]]:
        if partial:
            return _overhang(log_lik, lengths, min_length)
        return log_lik, lengths, np.minimum(min_length, lengths)


def _overhang(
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


def _posteriors(sweeps: list[Sweep], overhang: int = 0) -> list[Posterior]:
    batch = len(sweeps[0].lengths)
    return [Posterior([sweep[series] for sweep in sweeps], overhang) for series in range(batch)]
