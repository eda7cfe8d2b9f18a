"""What an initialiser is given and what it returns, and the initialisers by name."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from seamline.chain.priors import PRIORS
from seamline.config import ModelConfig, TaskConfig
from seamline.data.series import Series
from seamline.exact.season import Pattern
from seamline.init.blocks.grid import Grid
from seamline.init.blocks.regression import Regression
from seamline.init.blocks.vocabulary import Vocabulary
from seamline.init.labelled.labels import Labels
from seamline.model.network import Network
from seamline.model.scaling import EachRun, Run, Scaling
from seamline.registry import Registry
from seamline.result import InitialiserChoice, Standing

# An initialiser sees at most so many runs and cells, which bounds its time and memory.
MOST_RUNS, MOST_CELLS = 40, 50_000_000
# A new run's segments may be shorter than those of training, but must not flicker: the model's
# min_length is this share of this quantile of their lengths.
MIN_LENGTH_SHARE, _MIN_LENGTH_QUANTILE = 0.5, 0.1
# To `trends`, Gaussian noise is Student's with so many degrees of freedom.
GAUSSIAN_DOF = 60.0
# `model.state`, if it is unset and the start does not choose it.
USUAL_STATE = 4

Paths = Sequence[Int[np.ndarray, " time"]]


class Problem:
    """Scaled `runs` to cut into `count` regimes, or into as many as they show if that is None.

    Attributes:
        runs: Up to 40 of the training runs. Each has the tensors `values` and `seen`, (rows,
            channels). The values are standardised, and a channel's sign may be turned.
        count: The number of regimes that was asked for. If it is None, the paths decide.
        recurs: Whether regimes may come back. If not, a path must never fall.
        rng: A NumPy generator, seeded by the setting `seed`.
    """

    def __init__(
        self,
        runs: Sequence[Run],
        task: TaskConfig,
        model: ModelConfig,
        labels: Labels | None = None,
        *,
        series: Sequence[Series] = (),
        scaling: Scaling | None = None,
    ) -> None:
        #: Without labels: the runs as they were read, with their times and inputs, and their map.
        self.series, self.scaling = series, scaling
        self.runs, self.task, self.model, self.labels = runs, task, model, labels
        self.count, self.prior = task.count, PRIORS[task.prior]
        self.recurs = self.prior.recurs
        self.rng = np.random.default_rng(task.seed)
        self.channels, self.fewest_rows = runs[0].values.shape[1], min(map(len, runs))

    def afresh(self) -> "Problem":
        """The same with its random numbers from the beginning, whatever has drawn on them."""
        return Problem(self.runs, self.task, self.model, series=self.series, scaling=self.scaling)

    def of_runs(self, chosen: Sequence[int]) -> "Problem":
        if len(chosen) == len(self.runs):
            return self
        runs, series = [self.runs[at] for at in chosen], [self.series[at] for at in chosen]
        return Problem(runs, self.task, self.model, series=series, scaling=self.scaling)

    def keeping_spikes(self, channels: list[int]) -> "Problem":
        """The same, but that no value of these channels is taken for a spike."""
        assert self.scaling is not None
        if self.scaling.spike_height[channels].isinf().all():
            return self
        scaling = deepcopy(self.scaling)
        scaling.spike_height[channels] = math.inf
        runs = [scaling(run.values) for run in self.series]
        return Problem(runs, self.task, self.model, series=self.series, scaling=scaling)

    @property
    def needs_trends(self) -> bool:
        """Whether there are inputs or given periods, which only the exact engine can start from."""
        return bool(self.series and (self.series[0].input_columns or self.task.periods))

    @property
    def has_slopes(self) -> bool:
        """A trend goes by the time since a run began, which says nothing if regimes can recur."""
        return self.prior.visits_all(self.task.partial)

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary.of(self.runs, self.model.state or USUAL_STATE, self.rng)


@dataclass(frozen=True)
class RowModel:
    """The regression that `shapes` takes over. It `leads` if it is believed over the windows."""

    grid: Grid
    regression: Regression
    leads: bool


class ChannelKind(NamedTuple):
    """What the emission `trends` takes over for one channel, whatever the regime."""

    discrete: bool = False
    has_spikes: bool = True
    dof: float = GAUSSIAN_DOF
    correlation: float = 0.0
    weight: float = 1.0
    #: In scaled units.
    season: Pattern = Pattern()


@dataclass(frozen=True)
class Scale:
    """How rows are described to a mixture."""

    window: int
    each_run: EachRun | None = None
    #: Whether a point counts in full, or as a few features at most.
    independent: bool = False
    #: Whether each regime has correlations of its own.
    correlated: bool = False
    #: Whether a band's energy is the mean over the channels. Runs often differ in single ones.
    pooled: bool = False

    def __str__(self) -> str:
        rows = "single rows" if self.window == 1 else f"windows of {self.window} rows"
        return f"{rows}, with each run on its own scale," if self.each_run else rows


@dataclass(frozen=True)
class InitialSegmentation:
    """The regime of every row of each run, and in a few words the reason to start from that."""

    #: One for each run: an integer for each row, from 0. With labels, these regimes get the names
    #: that they overlap most; with `order`, a path counts its entries.
    paths: Paths
    #: What `train` prints, and the report shows.
    reason: str = "model.start asked for it"
    _: KW_ONLY
    # The rest is for the built-in initialisers; what is None is worked out from the paths.
    #: The initialiser that made it, if the one that was asked for chose among others.
    name: str | None = None
    regimes: int | None = None
    min_length: int | None = None
    row_model: RowModel | None = None
    kinds: Sequence[ChannelKind] = ()
    count_scores: dict[int, float] = field(default_factory=dict)
    #: Whether the prior starts from the paths, and training may be held to them.
    trusted: bool = True
    #: Whether the evidence is for any change at all.
    supported: bool = True
    #: That of the features that found it.
    scale: Scale | None = None
    #: If it won a contest.
    standings: Sequence[Standing] = ()
    #: With labels: rows this near to a known one are in the regime before or after them.
    gap: int = 0
    #: From `latent`: the size of the state and, for the encoder `tied`, the network to train.
    state: int | None = None
    network: Network | None = None

    def choice(self, asked: str) -> InitialiserChoice:
        return InitialiserChoice(self.name or asked, str(self.reason).rstrip("."))


def segment_lengths(paths: Paths) -> Int[np.ndarray, " segment"]:
    ends = [np.flatnonzero(np.diff(path, prepend=-1, append=-1)) for path in paths]
    return np.concatenate([np.diff(each) for each in ends])


def usual_min_length(paths: Paths) -> int:
    short = np.quantile(segment_lengths(paths), _MIN_LENGTH_QUANTILE)
    return max(1, int(short * MIN_LENGTH_SHARE))


Initialiser = Callable[[Problem], InitialSegmentation]
INITIALISERS = Registry[Initialiser]("initialiser", "seamline.init.register")


def register(name: str) -> Callable[[Initialiser], Initialiser]:
    """A function decorator that makes an initialiser available as `model.start=<name>`."""
    return partial(INITIALISERS.add, name)
