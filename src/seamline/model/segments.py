"""What a model has learned of its segments: which regime follows which, and how long each lasts.

A Markov chain gives both exactly. An order, or a w that depends on the state, does not, so there
they are estimated from runs that the model draws.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float

from seamline.chain.priors import PathPrior
from seamline.chain.priors.aged import AgedPrior
from seamline.chain.sweep import choose
from seamline.model.dynamics.tied.network import Tied
from seamline.model.dynamics.walk import Walk, drawing
from seamline.model.network import Network

_RUNS, _MOST_ROWS, _FEWEST_ROWS = 512, 1024, 256
_ORDERED_PATHS = 4000
# An age that fewer drawn segments reach has the mean chance of an end of the oldest ones.
_FEWEST_SEGMENTS = 20


class ChainSegments:
    """Of regimes that recur by the prior alone."""

    def __init__(self, prior: PathPrior) -> None:
        moves, self._min_length = prior._moves(1, partial=False), prior.min_length
        self._members = np.eye(prior.codes.max() // prior.phases + 1)[prior.codes // prior.phases]
        same = self._members @ self._members.T
        self._stay, self._onward = moves.stay, moves.switch * same
        # The share of the rows that each state has in the long run, which weighs its switches.
        switch = moves.switch + np.diag(moves.stay)
        values, vectors = np.linalg.eig(switch.T)
        flows = np.abs(vectors[:, values.real.argmax()])[:, None] * moves.switch * (1 - same)
        self._entries = _shares(self._members.T * flows.sum(0))
        self.switches = _shares(self._members.T @ flows @ self._members)

    def durations(self, rows: int) -> Float[np.ndarray, "regime row"]:
        found, held = np.zeros((len(self._entries), rows)), self._entries
        within = self._onward + np.diag(self._stay)
        for row in range(self._min_length - 1, rows):
            found[:, row], held = held @ (1 - within.sum(1)).clip(0), held @ within
        return found


@dataclass
class DrawnSegments:
    switches: Float[np.ndarray, "regime regime"]
    #: The chance that a segment which has reached each length ends there. The last goes on.
    hazards: Float[np.ndarray, "regime length"]
    #: How many of the data's rows one of those lengths stands for.
    stretch: float = 1.0

    def durations(self, rows: int) -> Float[np.ndarray, "regime row"]:
        lengths = np.arange(int(rows / self.stretch) + 2)
        hazards = self.hazards[:, lengths[:-1].clip(max=self.hazards.shape[1] - 1)]
        ended = np.pad(1 - np.cumprod(1 - hazards, 1), ((0, 0), (1, 0)))
        return np.diff([np.interp(np.arange(rows + 1) / self.stretch, lengths, it) for it in ended])


def segments_of(network: Network) -> ChainSegments | DrawnSegments:
    with drawing(0) as rng:
        if not network.prior.recurs:
            return _ordered(network, rng)
        if isinstance(network, Tied) and network.w:
            return _walked(network, rng)
        return ChainSegments(network.prior)


def _ordered(network: Network, rng: np.random.Generator) -> DrawnSegments:
    """In a run of the usual length, by the prior and w's curve. A long run is drawn coarsely."""
    prior, sizes, usual = network.prior, network.architecture, network.scaling.usual_rows
    rows = max(min(usual, _MOST_ROWS), prior.regimes)
    log_lik = torch.zeros(1, rows, sizes.regimes)
    if isinstance(prior, AgedPrior):
        log_w = torch.zeros(1, rows, sizes.shown_regimes, device=network.temper.device)
        log_lik = prior.tilt(log_w, np.array([rows]))
    coarse = copy(prior)
    coarse.min_length = max(1, prior.min_length * rows // max(usual, rows))
    paths = np.stack(list(coarse.posterior(log_lik)[0].sample_paths(_ORDERED_PATHS, rng)))
    regimes = prior.codes[:: prior.phases] // prior.phases
    ends = np.zeros((sizes.shown_regimes, rows))
    for entry, regime in enumerate(regimes):
        ends[regime] += np.bincount((paths // prior.phases == entry).sum(1) - 1, minlength=rows)
    switches = np.zeros((sizes.shown_regimes,) * 2)
    np.add.at(switches, (regimes[:-1], regimes[1:]), 1)
    reached = ends[:, ::-1].cumsum(1)[:, ::-1]
    return DrawnSegments(_shares(switches), ends / reached.clip(1), max(usual, rows) / rows)


def _walked(network: Tied, rng: np.random.Generator) -> DrawnSegments:
    """Each row adds its chances of a change, not whether one came. Inputs are at their mean."""
    sizes, ages = network.architecture, network.architecture.phases
    rows = int(np.clip(network.scaling.usual_rows, _FEWEST_ROWS, _MOST_ROWS))
    inputs = network.temper.new_zeros(_RUNS, 1, sizes.inputs) if sizes.inputs else None
    first = np.tile(network.usual_chains()[0].first, (_RUNS, 1))
    walk = Walk.begun(network, choose(first, rng), rng, inputs)
    switches = np.zeros((sizes.shown_regimes,) * 2)
    # A run's first segment may have begun before it, so its rows count in a column of their own.
    (ends, reached), age = np.zeros((2, sizes.shown_regimes, rows + 1)), np.full(_RUNS, rows)
    for _ in range(rows):
        chances, regime = walk.chances(inputs), walk.at // ages
        leaving = chances[:, ::ages] * (np.arange(sizes.shown_regimes) != regime[:, None])
        np.add.at(switches, regime, leaving)
        np.add.at(ends, (regime, age), leaving.sum(1))
        np.add.at(reached, (regime, age), 1)
        walk.move(choose(chances, rng), inputs)
        age = np.where(walk.at // ages != regime, 0, np.minimum(age + 1, rows))

    hazards = ends / reached.clip(1)
    for regime, known in enumerate((reached[:, :rows] >= _FEWEST_SEGMENTS).sum(1)):
        older = slice(known * 3 // 4, rows if known else None)
        hazards[regime, known:] = ends[regime, older].sum() / reached[regime, older].sum().clip(1)
    return DrawnSegments(_shares(switches), hazards)


def _shares(counts: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "row column"]:
    """A row of zeros stays so."""
    totals = counts.sum(1, keepdims=True)
    return counts / np.where(totals > 0, totals, 1)
