"""The model as one module: encoder, transition, emission and the prior over paths."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from seamline.chain.priors import PRIORS
from seamline.data import Series
from seamline.model.architecture import Architecture
from seamline.model.baseline import ScoreBaseline
from seamline.model.observations import Observations
from seamline.model.parts import Emission, Encoder, LogLik, Part, States, Transition, build_part
from seamline.model.scaling import Run, Scaling
from seamline.model.start import InitialPath, Start

Rows = Int[np.ndarray, " time"]


#: The reach of a part that may depend on any row of a run.
UNBOUNDED = 2**40


class Reach(NamedTuple):
    """How many rows to either side bear on a row's state, and on its score given the states."""

    encoder: int
    scores: int


class Shortcut(Protocol):
    """A family's faster way to the scores that its parts give, for parts that have no reach."""

    numbers_a_row: int

    def __call__(
        self, pieces: Sequence[tuple[Run, Rows]]
    ) -> tuple[Float[Tensor, "row regime"], Bool[Tensor, " row"]]:
        """The pieces end to end: the ELBO's terms in all, and which rows have enough to go on."""


class Network(nn.Module, ABC):
    """Each family is a subclass, and says how it is started, batched and decoded."""

    #: The values of Lightning's `precision` that it can train in.
    precisions: ClassVar[tuple[str, ...]]
    #: Whether results show its states, and the series as they reconstruct it.
    shows_states: ClassVar[bool]
    #: Multiplies the log-likelihood. It is below 1 where observations count a row many times.
    temper: Tensor
    #: What `reach.measure` found for the weights as they are. Built-in parts need none.
    measured: Reach | None = None

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = sizes = architecture
        self.scaling = Scaling(sizes.channels)
        of_parts = self.sizes_of_parts(sizes)
        self.encoder: Encoder = build_part("encoder", of_parts)
        self.transition: Transition = build_part("transition", of_parts)
        self.emission: Emission = build_part("emission", of_parts)
        self.prior = PRIORS[sizes.prior].build(
            sizes.regimes,
            sizes.min_length,
            learn_w=sizes.learn_w,
            phases=sizes.phases,
            order=sizes.order,
        )
        self.baseline = ScoreBaseline(sizes.shown_regimes)
        self.register_buffer("temper", torch.tensor(1.0))

    @staticmethod
    def sizes_of_parts(architecture: Architecture) -> Architecture:
        return architecture

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.encoder, self.transition, self.emission

    @property
    def declared(self) -> Reach:
        return Reach(self.encoder.reach, max(self.transition.reach, self.emission.reach))

    @property
    def reach(self) -> int:
        """As the parts declare it."""
        return sum(self.declared)

    @property
    def margins(self) -> Reach:
        """What chunks and streams need around a row. A declared reach may cut off a fading one."""
        pairs = zip(self.declared, self.measured or self.declared, strict=True)
        return Reach(*(own if own and it == UNBOUNDED else max(own, it) for own, it in pairs))

    def log_prior(self) -> Tensor:
        return self.prior.log_prior() + sum(part.log_prior() for part in self.parts)

    @property
    def is_density(self) -> bool:
        """Whether training made it a density of the rows, as the untempered ELBO does."""
        return False

    def scaled(
        self,
        series: Series,
        partial: bool = False,
        from_first_row: bool = False,
        every_cell: bool = False,
    ) -> Run:
        # Only a fragment of an order has a mean far from the whole's. Recurring regimes even out.
        fragment = partial and not self.prior.recurs
        run = self.scaling(series.values, fragment, from_first_row, every_cell)
        return run.beside(self.architecture.covariates(series))

    @abstractmethod
    def observe(self, run: Run, rows: Int[Tensor, " time"]) -> Observations:
        """What the parts are given at these rows, as a batch of one run."""

    def emitted(self, given: Observations, states: States) -> LogLik:
        """The emission's log density, in the units that it takes."""
        values = given.values
        if self.emission.raw:
            values = (values * self.scaling.scale + self.scaling.centre).round().to(values.dtype)
            values = values * given.seen
        return self.emission(states, values, given.seen, **self.emission.given(given.inputs))

    def moved(self, given: Observations, states: States) -> LogLik:
        """The transition's log density."""
        moves = self.transition(states, **self.transition.given(given.inputs))
        return moves * given.latent[..., None]

    def log_joint(self, given: Observations, states: States) -> LogLik:
        """Of each row and its state, for each code."""
        emitted, moved = self.emitted(given, states), self.moved(given, states)
        return moved + emitted.repeat_interleave(moved.shape[2] // emitted.shape[2], 2)

    def log_jacobian(self, run: Run, seen: Bool[Tensor, "row channel"]) -> float:
        """What takes a log density of these cells from the networks' units to the data's."""
        if self.emission.raw or not self.is_density or run.units is None:
            return 0.0
        return -float(seen.sum(0).numpy() @ np.log(np.abs(run.units[1])))

    # Starting

    @staticmethod
    @abstractmethod
    def memory(history: int) -> float:
        """How many earlier rows a regime can predict from."""

    @staticmethod
    def sizes_from(start: Start) -> dict[str, Any]:
        """The fields of its architecture that follow from the data."""
        return {}

    def initialise_from(self, start: Start) -> None:
        self.scaling.load_state_dict(start.scaling.state_dict())
        for part in self.parts:
            part.initialise_from(start)

    # Batching

    @abstractmethod
    def observations_a_run(self, lengths: Sequence[int]) -> float:
        """How many it would like from each run in a batch, which decides how many runs fit."""

    @abstractmethod
    def patch_rows(self, share: int) -> int:
        """How many consecutive rows stay together when a run is thinned to `share` of them."""

    @abstractmethod
    def largest_stride(self) -> int:
        """How sparsely a crop of recurring regimes may be observed."""

    @abstractmethod
    def usable_states(
        self, rows: Rows, length: int, path: InitialPath | None
    ) -> Bool[np.ndarray, " time"]:
        """Which of these rows, of a run of `length`, have a state that training may learn from."""

    def idle_gain(self, log_lik: LogLik) -> Float[Tensor, ""] | float:
        """The part of a batch's ELBO that can rise without the regimes getting any better."""
        return 0.0

    # Decoding

    @abstractmethod
    def numbers_a_row(self) -> int:
        """The size of the widest tensor in a pass through the parts, for each row."""

    @abstractmethod
    def state_noise(self, rows: Int[Tensor, "batch time"], mean: States) -> Sequence[States | None]:
        """The draws that a row's log-likelihood is averaged over. None stands for the mean."""

    def shortcut(self) -> Shortcut | None:
        """For the weights as they are now, if the family has one for these parts."""
        return None

    def optimism(self, rows: int) -> float:
        """How much better a row scores for having been among so many training rows."""
        return 0.0
