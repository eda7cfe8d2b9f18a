"""Batches for labels and for self-training: crops of runs, each also in a jittered copy."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from seamline.config import ModelConfig
from seamline.data.series import Series, spread_over
from seamline.init.build import Initialised
from seamline.init.labelled.known_rows import UNKNOWN, KnownRows
from seamline.init.labelled.labels import Labels
from seamline.model.network import Rows
from seamline.model.observations import Observations
from seamline.model.scaling import Run
from seamline.training.jitter import Jitter

_KEPT_CELLS = 50_000_000
_SAMPLED_RUNS, _SAMPLED_CELLS = 40, 2_000_000
# A crop has at least so many observations, and spans the encoder's reach so many times.
_FEWEST_OBSERVATIONS, _REACHES_A_CROP = 256, 2
# The log of the largest factor by which a crop is played faster or slower.
_WARP = 0.25
_WEIGHT_RANGE = 32


@dataclass
class Crops:
    """Stretches of a few runs. The last three fields are for every stride-th row."""

    clean: Observations
    jittered: Observations
    partial: bool
    #: Whether training is still held to the anchors.
    holding: bool
    allowed: Bool[Tensor, "batch step regime"]
    #: The code that the initial segmentation gave, where labels support it; otherwise -1.
    anchors: Int[Tensor, "batch step"]
    #: For self-training: the clean rows, as `init.bands` splits them.
    bands: Float[Tensor, "batch step band"] | None = None


class Cropper:
    """Regimes that recur are learned from crops, and those in an order from whole runs."""

    def __init__(
        self,
        runs: Sequence[Series],
        start: Initialised,
        config: ModelConfig,
        partial: bool,
        bands: Sequence[Float[np.ndarray, "time band"]] = (),
    ) -> None:
        self._bands = bands
        self._runs, self._start, self._network = runs, start, start.network
        self._kept: dict[int, Run] = {}
        self._room, self._stride = _KEPT_CELLS, self._network.encoder.stride
        self._lengths = np.array([len(run) for run in runs])
        self._recurs, self._partial = self._network.prior.recurs, partial
        self._span = max(_FEWEST_OBSERVATIONS * self._stride, _REACHES_A_CROP * self._network.reach)
        self._config = config
        sample = spread_over(runs, _SAMPLED_RUNS, _SAMPLED_CELLS)
        self._jitter = Jitter([self._scaled(index).values for index in sample], start.variation)
        self._anywhere = _Places.of(
            [(0, rows, at) for at, rows in enumerate(self._lengths)], None if self._recurs else 1
        )
        anchored = [
            (first, last, index)
            for index, path in start.paths.items()
            for (first, last), code in zip(
                pairwise([*path.firsts, self._lengths[index]]), path.regimes, strict=True
            )
            if code != UNKNOWN
        ]
        self._anchored = _Places.of(anchored, self._span) if anchored else self._anywhere
        self._known: dict[int, KnownRows] = {}
        self._labelled = self._anywhere

    def learn_from(self, labels: Labels) -> None:
        """With labels: called before the first batch, and again when the held-out labels join."""
        self._known = labels.known
        stretches = [
            (first, last, index)
            for index, own in labels.known.items()
            for first, last, regime in zip(own.starts, own.ends, own.regimes, strict=True)
            if regime != UNKNOWN
        ]
        self._labelled = _Places.of(stretches, self._span) if stretches else self._anywhere

    def batch(self, holding: bool, rng: np.random.Generator, only_known: bool = False) -> Crops:
        """Half of the crops lie around labels and half anywhere, or all around anchors.

        With `only_known`, that other half lies around any anchors, or else around labels too.
        """
        sources = [self._anchored] * 2 if holding else [self._labelled, self._anywhere]
        if only_known:
            sources[1] = self._anchored if self._start.paths else self._labelled
        crops = [
            (at, self._rows(self._lengths[at], row, rng)) for at, row in self._centres(sources, rng)
        ]
        clean = Observations.join(
            [self._network.observe(self._scaled(at), torch.from_numpy(rows)) for at, rows in crops]
        )
        strided = [(index, rows[:: self._stride]) for index, rows in crops]
        steps = max(len(rows) for _, rows in strided)
        allowed = np.ones((len(crops), steps, self._network.architecture.shown_regimes), dtype=bool)
        anchors = np.full((len(crops), steps), UNKNOWN)
        for at, (index, rows) in enumerate(strided):
            if known := self._known.get(index):
                allowed[at, : len(rows)] = known.allowed(rows, allowed.shape[2], self._start.gap)
            if path := self._start.paths.get(index):
                anchors[at, : len(rows)] = path.regime_at(rows)
        # A label that was held out at first may contradict its anchor.
        regimes = anchors[..., None] // self._network.prior.phases
        anchors[~np.take_along_axis(allowed, regimes, 2)[..., 0]] = UNKNOWN
        partial = self._partial or self._recurs
        targets = torch.from_numpy(allowed), torch.from_numpy(anchors)
        found = Crops(clean, self._jitter(clean, rng), partial, holding, *targets)
        if self._bands:
            own = [torch.from_numpy(self._bands[index][rows]) for index, rows in strided]
            found.bands = pad_sequence(own, batch_first=True)
        return found

    def _centres(self, sources: list["_Places"], rng: np.random.Generator) -> list[tuple[int, int]]:
        centres: list[tuple[int, int]] = []
        longest, room = 0, self._config.batch_steps * self._stride
        for turn in rng.integers(2) + np.arange(self._config.batch_size):
            index, row = sources[turn % 2].draw(rng)
            longest = max(longest, self._lengths[index])  # all are padded to it
            rows = min(longest, self._span) if self._recurs else longest
            if centres and (len(centres) + 0.5) * rows > room:
                break
            centres.append((index, row))
        return centres

    def _rows(self, length: int, centre: int, rng: np.random.Generator) -> Rows:
        """Played faster or slower, by skipping or repeating rows."""
        speed = np.exp(rng.uniform(-_WARP, _WARP) * rng.uniform(0, 1.7))
        if not self._recurs:
            count = max(round(length / speed), self._network.prior.regimes * self._stride)
            return ((np.arange(count) + rng.random()) * length / count).astype(np.int64)
        count = max(1, min(self._span, int(length / speed)))
        span = count * speed
        first = np.clip(centre - span * rng.random(), 0, max(0, length - span))
        return np.minimum((first + np.arange(count) * speed).astype(np.int64), length - 1)

    def _scaled(self, index: int) -> Run:
        if (run := self._kept.get(index)) is None:
            run = self._network.scaled(self._runs[index])
            if self._room > 0:
                self._kept[index], self._room = run, self._room - run.values.numel()
        return run


@dataclass(frozen=True)
class _Places:
    """Stretches to draw rows from, each as its first row, its end and its run."""

    stretches: Int[np.ndarray, "stretch 3"]
    cumulative: Float[np.ndarray, " stretch"]

    @staticmethod
    def of(stretches: list[tuple[int, int, int]], span: int | None = None) -> "_Places":
        """With the `span` of a crop, a single row is not drowned by long stretches."""
        table = np.array(stretches)
        lengths = table[:, 1] - table[:, 0]
        weights = lengths.clip(span / _WEIGHT_RANGE, span) if span else lengths
        return _Places(table, np.cumsum(weights) / weights.sum())

    def draw(self, rng: np.random.Generator) -> tuple[int, int]:
        """A run, and a row in it."""
        first, end, run = self.stretches[np.searchsorted(self.cumulative[:-1], rng.random())]
        return int(run), int(rng.integers(first, end))
