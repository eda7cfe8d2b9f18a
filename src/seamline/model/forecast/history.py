"""Scaled runs with a path through the chain's states, and what is known before each row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.data import Series, gaps
from seamline.model.network import Network
from seamline.model.scaling import FARTHEST

Cells = Float[np.ndarray, "case channel"]
Seen = Bool[np.ndarray, "case channel"]
Indices = Int[np.ndarray, " case"]
Path = Int[np.ndarray, " time"]

#: How many rows a forecast looks back. It is part of the checkpoint format.
MEMORY = 33
#: Until later rows show otherwise, a steep rise at the end of a run looks like a spike.
UNJUDGED_ROWS = 2


@dataclass(frozen=True)
class Scaled:
    """A run in the network's units. Cells that are not `seen` hold an interpolation."""

    values: Float[np.ndarray, "time channel"]
    seen: Bool[np.ndarray, "time channel"]
    inputs: Float[np.ndarray, "time input"]
    offset: Float[np.ndarray, " channel"]
    scale: Float[np.ndarray, " channel"]

    @staticmethod
    def of(network: Network, run: Series) -> "Scaled":
        """Even a whole ordered run is scaled as a fragment, which is all that a forecast has."""
        scaling, inputs = network.scaling, network.architecture.covariates(run)
        offset, scale = scaling.units(run.values, not network.prior.recurs)
        values = np.column_stack([scaling._despiked(run.values, at) for at in range(len(scale))])
        values[-UNJUDGED_ROWS:] = run.values[-UNJUDGED_ROWS:]
        seen = ~np.isnan(values) & ~np.isnan(inputs).any(1, keepdims=True)
        values = gaps.filled((values - offset) / scale).clip(-FARTHEST, FARTHEST)
        inputs = gaps.filled(inputs).clip(-FARTHEST, FARTHEST) if inputs.size else inputs
        return Scaled(values, seen, inputs, offset, scale)


@dataclass(frozen=True)
class Context:
    """What a row is predicted from. A case is a row of a run, or one draw of a forecast."""

    #: The rows before it, the latest first.
    recent: Float[np.ndarray, "case channel lag"]
    #: At the row, and at the one before.
    inputs: Float[np.ndarray, "case 2 input"]
    #: The chain's state, and how many rows it and its segment have lasted.
    state: Indices
    age: Indices
    segment_age: Indices

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, cases: Indices) -> "Context":
        return Context(*(field[cases] for field in vars(self).values()))

    def entering(self, state: Indices, phases: int) -> "Context":
        """With the state of the row itself, in place of that of the row before."""
        age = np.where(state == self.state, self.age + 1, 1)
        segment_age = np.where(state // phases == self.state // phases, self.segment_age + 1, 1)
        return replace(self, state=state, age=age, segment_age=segment_age)

    def after(self, row: Cells) -> "Context":
        return replace(self, recent=np.concatenate([row[..., None], self.recent[..., :-1]], 2))

    def given(self, inputs: Float[np.ndarray, "#case 2 input"]) -> "Context":
        return replace(self, inputs=np.broadcast_to(inputs, (len(self), *inputs.shape[1:])))


class History:
    """Runs laid end to end, with the chain's state at each row."""

    def __init__(self, runs: Sequence[Scaled], paths: Sequence[Path], phases: int) -> None:
        self.values, self.seen, self.inputs = (
            np.concatenate([getattr(run, name) for run in runs])
            for name in ("values", "seen", "inputs")
        )
        self.path, self.phases = np.concatenate(paths), phases
        lengths = np.array([len(path) for path in paths])
        #: For each row, the first of its run and the one after its last.
        self.first = np.repeat(lengths.cumsum() - lengths, lengths)
        self.end = np.repeat(lengths.cumsum(), lengths)
        #: The rows that have another before them.
        self.rows = np.flatnonzero(np.arange(len(self.path)) > self.first)
        self._age = np.concatenate([ages(path) for path in paths])
        self._segment_age = np.concatenate([ages(path // phases) for path in paths])

    def before(self, rows: Indices, lags: int = MEMORY) -> Context:
        """A run's first row stands in for those before it."""
        last = rows - 1
        earlier = np.maximum(last[:, None] - np.arange(lags), self.first[last, None])
        recent, chain = self.values[earlier].swapaxes(1, 2), (self._age, self._segment_age)
        return Context(recent, self.inputs_at(rows), self.path[last], *(age[last] for age in chain))

    def at(self, rows: Indices) -> Context:
        return self.before(rows).entering(self.path[rows], self.phases)

    def inputs_at(self, rows: Indices) -> Float[np.ndarray, "case 2 input"]:
        return self.inputs[np.minimum(rows[:, None] - [0, 1], len(self.inputs) - 1)]


def ages(path: Path) -> Int[np.ndarray, " time"]:
    """How many rows each row's state has lasted, counting that row."""
    rows = np.arange(len(path))
    return rows + 1 - np.maximum.accumulate(rows * (np.diff(path, prepend=-1) != 0))
