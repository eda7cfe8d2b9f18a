"""A chain that takes its rows as they come, and settles the path some way behind the latest.

The forward recursion is that of `recurring`, in logs. It keeps only the last rows, in a ring. Every
so often a backward pass looks for a row whose segment is all but certain. Later rows can then
hardly bear on those before it, so these are decoded and let go. When the passes happen depends on
the rows alone, and not on how they were split into calls. No PyTorch here.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.jit import kernel

Ring = Float[np.ndarray, "table slot state"]
Mass = Float[np.ndarray, "slot state"]
#: For each row, its *entry*: a place in an order or a ring, or else a regime. That is its state //
#: phases. At a change, also how far each end of the interval lies from it.
Settled = Int[np.ndarray, "row 3"]
#: Stretches without data, each as its first row and the row after its last.
Outages = Sequence[Sequence[int]]

# The ring's tables, for each row and state. In logs: the row's likelihood, its sum over the last
# `min_length` rows, the mass that starts here, and the mass that is eligible here. Plainly: the
# share of that which has just qualified, the eligible mass over its largest, that times `switch`.
_TABLES = _LIK, _WINDOW, _INFLOW, _ELIGIBLE, _QUALIFIED, _SOURCE, _MIXED = tuple(range(7))
# The counters: rows taken, rows settled, when to look back next, and the last settled entry.
_TAKEN, _SETTLED, _DUE, _ENTRY = range(4)
# The doubt that a row may be settled with grows as the square of its wait: from a thousandth after
# the least wait, to any doubt at all after so many times that.
_PATIENCE = 32
# Nats. A wilder row decides no more, and would cost the running sums their precision.
_MOST_EVIDENCE = 1000.0
_NEGLIGIBLE = 1e-7
# Not 0, since decoding asks which states may follow each other.
_NEVER = 1e-200


class Moves(NamedTuple):
    """A Markov chain. A state is *eligible* to be left once it has lasted `min_length` rows."""

    log_first: Float[np.ndarray, " state"]
    stay: Float[np.ndarray, " state"]
    #: With a diagonal of zeros.
    switch: Float[np.ndarray, "state state"]
    #: Whether each state can only follow the one before it.
    ordered: bool
    min_length: int
    #: So many states in a row make one segment.
    phases: int
    #: Whether each entry can only follow the one before it, in a ring.
    cycles: bool = False


class OnlineChain:
    """A row settles at least `least` and at most `self.most` rows after it was taken.

    With `partial`, the first and last segment may be short. `tail` is the most rows that `peek`
    gets, and an interval leaves out the probability `outside` at each end.
    """

    kept = ("_ring", "_counters")

    def __init__(self, moves: Moves, partial: bool, least: int, tail: int, outside: float) -> None:
        self._moves, self._least, self._outside = moves, least, outside
        self.most = (_PATIENCE * least + moves.min_length) * 5 // 4 + 1
        states, slots = len(moves.switch), self.most + tail + 3 * moves.min_length + 2
        self._ring = np.zeros((len(_TABLES), slots, states))
        self._mass = np.zeros((slots, states))
        # As in `priors.base.overhang`, rows that favour no regime stand for those not seen.
        self._overhang = (moves.min_length - 1) * partial
        self._counters = np.array([0, self._overhang, 0, -1], dtype=np.int64)
        self.advance(np.zeros((self._overhang, states), dtype=np.float32))

    def advance(
        self, log_lik: Float[np.ndarray, "row state"], last: bool = False, outages: Outages = ()
    ) -> Settled:
        """Take rows for good. After the `last`, all are settled.

        The rows of `outages` favour no state, and are settled in the entry before them.
        """
        taken, settled = self._counters[_TAKEN] + len(log_lik), self._counters[_SETTLED]
        extra = max(self._overhang, self._moves.min_length - taken) if last else 0
        if extra:
            log_lik = np.pad(log_lik, ((0, extra), (0, 0)))
        found = np.zeros((max(0, taken + extra - settled), 3), dtype=np.int64)

        def run(moves: Moves, rows: Float[np.ndarray, "row state"], closing: bool) -> None:
            sizes = self._ring, self._mass, self._counters, self._least, self._outside
            _advance(moves, rows, closing, found[self._counters[_SETTLED] - settled :], *sizes)

        for moves, rows in self._pieces(log_lik, outages):
            run(moves, rows, closing=False)
        if last:
            run(self._moves, log_lik[:0], closing=True)
        found = found[: min(taken, self._counters[_SETTLED]) - settled]
        first = settled - self._overhang
        blank = rows_in(outages, first - 1, len(found) + 1)
        self._counters[_ENTRY] = _keep_turns(self._moves, found, self._counters[_ENTRY], blank)
        for start, stop in outages:
            if 0 <= stop - first < len(found):
                found[stop - first, 1] = start - stop
        return found

    def peek(
        self, log_lik: Float[np.ndarray, "row state"], outages: Outages = ()
    ) -> Float[np.ndarray, " state"]:
        """P(state) at the last of these further rows, which are then forgotten."""
        taken = self._counters[_TAKEN]
        for moves, rows in self._pieces(log_lik, outages):
            probs, taken = _peek(moves, rows, self._ring, taken), taken + len(rows)
        return probs

    def _pieces(
        self, log_lik: Float[np.ndarray, "row state"], outages: Outages
    ) -> list[tuple[Moves, Float[np.ndarray, "row state"]]]:
        """The next rows, with the moves that hold in them.

        An order cannot be gone back on, so it must not drift to its end in a long outage. It stands
        still, once it has had the rows in which to reach any state.
        """
        moves, first = self._moves, self._counters[_TAKEN] - self._overhang
        if not outages:
            return [(moves, log_lik)]
        log_lik = log_lik * ~rows_in(outages, first, len(log_lik))[:, None]
        if not (moves.ordered and len(log_lik)):
            return [(moves, log_lik)]
        free_rows = len(moves.switch) * moves.min_length
        stands = rows_in(
            [(start + free_rows, stop) for start, stop in outages], first, len(log_lik)
        )
        still = moves._replace(stay=np.ones_like(moves.stay), switch=moves.switch * _NEVER)
        edges = [0, *(np.flatnonzero(np.diff(stands)) + 1).tolist(), len(log_lik)]
        return [(still if stands[at] else moves, log_lik[at:end]) for at, end in pairwise(edges)]


def rows_in(outages: Outages, first: int, rows: int) -> Bool[np.ndarray, " row"]:
    """Which of so many rows from `first` on lie in an outage."""
    inside = np.zeros(rows, dtype=bool)
    for start, stop in outages:
        inside[max(0, start - first) : max(0, stop - first)] = True
    return inside


@kernel
def _step(moves: Moves, log_lik: Float[np.ndarray, " state"], ring: Ring, row: int) -> None:
    """The forward recursion, for one row."""
    slots, states, length = ring.shape[1], ring.shape[2], moves.min_length
    now, before, start = row % slots, (row - 1) % slots, (row - length + 1) % slots
    top = -np.inf
    for state in range(states if row else 0):
        top = max(top, ring[_ELIGIBLE, before, state])
    top = top if top > -np.inf else 0.0
    for state in range(states):
        ring[_MIXED, now, state] = 0.0
    for source in range(states if row and not moves.ordered else 0):
        # The leader can reach any state for less than this, so such a source does not count.
        behind = ring[_ELIGIBLE, before, source] - top
        ring[_SOURCE, now, source] = weight = math.exp(behind) if behind > -100 else 0.0
        for state in range(states if weight else 0):
            ring[_MIXED, now, state] += weight * moves.switch[source, state]

    if length == 1 and row and not moves.ordered:  # The usual case, in half of the time.
        for state in range(states):
            entering = ring[_MIXED, now, state]
            total = entering + ring[_SOURCE, now, state] * moves.stay[state]
            ring[_ELIGIBLE, now, state] = math.log(total) + max(log_lik[state], -_MOST_EVIDENCE)
            ring[_QUALIFIED, now, state] = entering / total
        return

    for state in range(states):
        if row == 0:
            inflow = moves.log_first[state]
        elif not moves.ordered:
            inflow = top + math.log(ring[_MIXED, now, state])
        elif state:
            inflow = ring[_ELIGIBLE, before, state - 1] + math.log(moves.switch[state - 1, state])
        else:
            inflow = -np.inf
        ring[_INFLOW, now, state] = inflow
        # Taking `top` from every state's likelihood keeps the masses near 1 for ever.
        ring[_LIK, now, state] = window = lik = max(log_lik[state], -_MOST_EVIDENCE) - top
        if length > 1 and row:
            window += ring[_WINDOW, before, state]
            window -= ring[_LIK, (start or slots) - 1, state] if row >= length else 0.0
        ring[_WINDOW, now, state] = window
        staying = (
            ring[_ELIGIBLE, before, state] + math.log(moves.stay[state]) + lik if row else -np.inf
        )
        qualifying = ring[_INFLOW, start, state] + window if row >= length - 1 else -np.inf
        gap = abs(staying - qualifying)
        odds = math.exp(-gap) if gap < 30 else 0.0
        ring[_ELIGIBLE, now, state] = max(staying, qualifying) + (
            math.log(1 + odds) if odds else 0.0
        )
        ring[_QUALIFIED, now, state] = (1.0 if qualifying > staying else odds) / (1 + odds)


@kernel
def _ends(moves: Moves, ring: Ring, row: int, ages: int) -> Float[np.ndarray, "age state"]:
    """P(the state at `row` is eligible), and then P(it has lasted 1, 2, ... `ages` - 1 rows)."""
    slots, states = ring.shape[1], ring.shape[2]
    ends, top, total = np.empty((min(ages, row + 2), states)), -np.inf, 0.0
    for state in range(states):
        ends[0, state], since = ring[_ELIGIBLE, row % slots, state], 0.0
        for age in range(1, len(ends)):
            start = (row - age + 1) % slots
            since += ring[_LIK, start, state]
            ends[age, state] = ring[_INFLOW, start, state] + since
        for age in range(len(ends)):
            top = max(top, ends[age, state])
    for age in range(len(ends)):
        for state in range(states):
            ends[age, state] = math.exp(ends[age, state] - top)
            total += ends[age, state]
    for age in range(len(ends)):
        for state in range(states):
            ends[age, state] /= total
    return ends


@kernel
def _peek(
    moves: Moves, log_lik: Float[np.ndarray, "row state"], ring: Ring, taken: int
) -> Float[np.ndarray, " state"]:
    for at in range(len(log_lik)):
        _step(moves, log_lik[at], ring, taken + at)
    ends = _ends(moves, ring, taken + len(log_lik) - 1, moves.min_length)
    for age in range(1, len(ends)):
        for state in range(ends.shape[1]):
            ends[0, state] += ends[age, state]
    return ends[0]


@kernel(forceinline=True)
def _hand_back(
    moves: Moves, ring: Ring, mass: Mass, start: int, state: int, amount: float, entry: int
) -> float:
    """Give the mass of a state that began at `start` to its sources. Returns `entry`'s part."""
    if start == 0:
        return amount if state // moves.phases == entry else 0.0
    at, before = start % len(mass), (start - 1) % len(mass)
    if moves.ordered:
        mass[before, state - 1] += amount
        return amount if (state - 1) // moves.phases == entry else 0.0
    amount, part = amount / ring[_MIXED, at, state], 0.0
    for source in range(mass.shape[1]):
        share = amount * ring[_SOURCE, at, source] * moves.switch[source, state]
        mass[before, source] += share
        part += share if 0 <= source - entry * moves.phases < moves.phases else 0.0
    return part


@kernel
def _step_back(moves: Moves, ring: Ring, mass: Mass, row: int, entry: int) -> tuple[float, float]:
    """The backward recursion, for the eligible mass at one row.

    Returns the probabilities that `entry` began, and that it had just ended, `min_length` - 1
    rows earlier.
    """
    now, before, start = row % len(mass), (row - 1) % len(mass), row - moves.min_length + 1
    _clear(mass, start - 1, start)
    began = ended = 0.0
    for state in range(mass.shape[1]):
        if mass[now, state] > _NEGLIGIBLE:
            qualified = mass[now, state] * ring[_QUALIFIED, now, state]
            mass[before, state] += mass[now, state] - qualified
            if qualified > _NEGLIGIBLE**2:
                part = _hand_back(moves, ring, mass, start, state, qualified, entry)
                if state // moves.phases == entry:
                    began += qualified - part
                else:
                    ended += part
    return began, ended


@kernel(forceinline=True)
def _clear(mass: Mass, first: int, stop: int) -> None:
    for row in range(first, stop):
        slot = row % len(mass)
        for state in range(mass.shape[1]):
            mass[slot, state] = 0.0


@kernel
def _likeliest(mass: Mass, row: int, phases: int, barred: int) -> tuple[int, float]:
    """The entry other than `barred` with the most eligible mass at this row, and that mass."""
    best, most, slot = 0, -1.0, row % len(mass)
    for entry in range(mass.shape[1] // phases):
        total = 0.0
        for state in range(entry * phases, (entry + 1) * phases):
            total += mass[slot, state]
        if total > most and entry != barred:
            best, most = entry, total
    return best, most


@kernel
def _last_sure_row(
    moves: Moves, ring: Ring, mass: Mass, now: int, oldest: int, least: int, closing: bool
) -> int:
    """The last row that can be settled, with its `mass`; or the one before `oldest`."""
    ends, nobody = _ends(moves, ring, now, 1 if closing else moves.min_length), mass.shape[1]
    _clear(mass, now - moves.min_length + 1, now + 1)
    for state in range(mass.shape[1]):
        mass[now % len(mass), state] = ends[0, state]
        for age in range(1, len(ends)):
            if ends[age, state] > _NEGLIGIBLE**2:
                _hand_back(moves, ring, mass, now - age + 1, state, ends[age, state], nobody)
    if closing:
        return now
    for row in range(now, oldest - 1, -1):
        if now - row >= least:
            _, sure = _likeliest(mass, row, moves.phases, nobody)
            if sure > max(_NEGLIGIBLE, 1 - ((now - row) / (_PATIENCE * least)) ** 2):
                return row
        _step_back(moves, ring, mass, row, nobody)
    return oldest - 1


@kernel
def _decode(
    moves: Moves,
    ring: Ring,
    mass: Mass,
    row: int,
    oldest: int,
    outside: float,
    found: Settled,
) -> None:
    """Write rows `oldest` to `row`, going back a segment at a time from the `mass` at `row`.

    A segment begins where its probability falls to a half, and follows whichever is likeliest to
    end there. So the path is one that the chain allows, and its changes are posterior medians.
    """
    length, entry, slots = moves.min_length, mass.shape[1], len(mass)
    while row >= oldest:
        entry, total = _likeliest(mass, row, moves.phases, entry)
        for state in range(mass.shape[1]):
            inside = state // moves.phases == entry and total > 0
            mass[row % slots, state] = mass[row % slots, state] / total if inside else 0.0
        _clear(mass, row - length + 1, row)
        lasting, passed, first, low, high = 1.0, 0.0, oldest - 1, oldest, oldest
        for start in range(row - length + 1, oldest - 1, -1):
            began, ended = _step_back(moves, ring, mass, start + length - 1, entry)
            if first < oldest and lasting > 1 - outside:
                high, passed = start, 1 - lasting
            lasting, passed, low = lasting + ended - began, passed + began, start
            if first < oldest and lasting <= 0.5:
                first = start
                sources = mass[(start - 1) % slots].copy()
            if first >= oldest and passed >= 1 - outside:
                break
        for at in range(max(first, oldest), row + 1):
            found[at - oldest, 0] = entry
        if first < oldest:
            return
        found[first - oldest, 1], found[first - oldest, 2] = low - first, high - first
        row = first - 1
        for state in range(mass.shape[1]):
            leads_here = False
            for target in range(entry * moves.phases, (entry + 1) * moves.phases):
                leads_here |= moves.switch[state, target] > 0
            mass[row % slots, state] = sources[state] * leads_here


@kernel
def _keep_turns(moves: Moves, found: Settled, entry: int, blank: Bool[np.ndarray, " row+1"]) -> int:
    """Later rows may overturn a settled `entry`. The path then waits, or catches up in order.

    It waits in the `blank` rows too, which begin with the one before `found`, and may leap after.
    """
    entries = len(moves.switch) // moves.phases
    for row in range(len(found)):
        ahead = found[row, 0] - entry
        if moves.cycles:
            ahead = ahead % entries if 2 * (ahead % entries) <= entries else -1
        if blank[row + 1]:
            entry = max(entry, 0)
        elif blank[row] and moves.ordered:
            entry = max(entry, found[row, 0])
        elif blank[row] or entry < 0 or not (moves.ordered or moves.cycles):
            entry = found[row, 0]
        else:
            entry = (entry + (ahead > 0)) % entries
        found[row, 0] = entry
    return entry


@kernel
def _advance(
    moves: Moves,
    log_lik: Float[np.ndarray, "row state"],
    last: bool,
    found: Settled,
    ring: Ring,
    mass: Mass,
    counters: Int[np.ndarray, " 4"],
    least: int,
    outside: float,
) -> None:
    first = counters[_SETTLED]
    for at in range(len(log_lik) + last):
        oldest, closing = counters[_SETTLED], at == len(log_lik)
        if not closing:
            _step(moves, log_lik[at], ring, counters[_TAKEN])
            counters[_TAKEN] += 1
        now, waiting = counters[_TAKEN] - 1, counters[_TAKEN] - oldest
        if not closing and (counters[_TAKEN] < counters[_DUE] or waiting <= least):
            continue
        row = _last_sure_row(moves, ring, mass, now, oldest, least, closing)
        settled = found[oldest - first : row + 1 - first]
        _decode(moves, ring, mass, row, oldest, outside, settled)
        counters[_SETTLED] = row + 1
        # Looking back less often as more rows wait keeps the cost of a row bounded.
        counters[_DUE] = counters[_TAKEN] + max(1, (now - row) // 4)
