"""The three replaceable parts of a model, and their names in configs and checkpoints."""

from collections.abc import Callable
from typing import Any, TypeVar

from jaxtyping import Bool, Float
from torch import Tensor, nn

from seamline.data import Series
from seamline.errors import SeamlineError
from seamline.model.architecture import Architecture
from seamline.model.start import Start
from seamline.model.targets import Spec, arguments_of, build, class_of, target_of
from seamline.registry import Registry, is_built_in

Values = Float[Tensor, "batch time observed"]
Seen = Bool[Tensor, "batch time observed"]
States = Float[Tensor, "batch time state"]
#: Of a state in one run: its mean, and its standard deviation.
Moments = Float[Tensor, "time 2 state"]
Inputs = Float[Tensor, "batch time covariate"]
LogLik = Float[Tensor, "batch time regime"]


class Part(nn.Module):
    """What encoders, transitions and emissions share.

    Each is built from an `Architecture`, and any keywords that stand beside its `_target_`.
    """

    #: How many rows to either side can affect a row's result. Long series are run in chunks that
    #: overlap by this much. If a trained part of yours reaches further, that is measured.
    reach: int = 0
    #: The one family that the part works in, if it does not work in both.
    only_for: str | None = None
    #: Under `dynamics`, whether a transition's or an emission's `forward`, `mean` and `draw` get
    #: the keyword `inputs`, if the data has any. They are standardised: (batch, time, inputs).
    takes_inputs: bool = False

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()

    @classmethod
    def check_series(cls, series: Series) -> None:
        """Raise `SeamlineError` on data that the part cannot model, in training or segmenting."""

    def initialise_from(self, start: Start) -> None:
        """Set the first weights from the initial segmentation. No gradients are recorded.

        `start.runs` are scaled runs, as an initialiser gets them, and `start.paths` has the regime
        of each of their rows.
        """

    def given(self, inputs: Inputs | None) -> dict[str, Inputs]:
        """The keywords that pass on the inputs, if there are any and the part takes them."""
        return {"inputs": inputs} if self.takes_inputs and inputs is not None else {}

    def log_prior(self) -> Tensor | float:
        """A penalty on the parameters, counted once for a data set."""
        return 0.0


class Encoder(Part):
    """Q(s | y), with each state drawn by itself.

    Cells that are not `seen` hold an interpolation, or zero in the padding.
    Like a transition, it also has the members that `Emission` inherits, such as `reach`.
    """

    #: It works at every so many rows, counted from a run's first.
    stride: int = 1
    # Whether an outage is given to it as padding, and so as the end of one run and another's start.
    _pads_outages = False

    def forward(self, values: Values, seen: Seen) -> tuple[States, States]:
        """The mean and the log standard deviation of each state, both (batch, time, state).

        `values` and `seen` are (batch, time, observed).
        """
        raise NotImplementedError

    def strided(self, values: Values, seen: Seen) -> tuple[States, States]:
        """The same at every `stride`-th row, which is all that learning from labels takes."""
        return self(values, seen)


class Transition(Part):
    """P(s_j | s_1..j-1, e_i)."""

    #: Whether it ignores the earlier states, so that a row without values needs no state.
    independent: bool = False

    def forward(self, states: States) -> LogLik:
        """The log density of each state given the earlier ones: (batch, time, regime)."""
        raise NotImplementedError

    def draw(self, earlier: States, noise: Float[Tensor, "batch state"]) -> Tensor:
        """The next state, (batch, regime, state), from standard normal noise.

        Simulations and forecasts use it. Any `inputs` are those of the new row alone.
        """
        raise SeamlineError(f"{type(self).__name__} has no draw(), so this model cannot simulate.")


class Emission(Part):
    """P(y_j | s_j, e_i)."""

    #: Whether it gets values in the user's units, rounded to whole numbers, and not scaled ones.
    raw: bool = False

    def forward(self, states: States, values: Values, seen: Seen) -> LogLik:
        """The log density of each row's seen cells: (batch, time, regime)."""
        raise NotImplementedError

    def mean(self, states: States) -> Tensor | None:
        """The expected observation, (batch, time, regime, observed), for `reconstruction`."""
        return None

    def draw(self, states: States) -> Tensor:
        """A random observation, (batch, time, regime, observed), to simulate, forecast, impute."""
        raise SeamlineError(f"{type(self).__name__} has no draw(), so this model cannot simulate.")


ENCODERS = Registry[type[Encoder]]("encoder", "seamline.model.register")
TRANSITIONS = Registry[type[Transition]]("transition", "seamline.model.register")
EMISSIONS = Registry[type[Emission]]("emission", "seamline.model.register")
#: Each kind's base class and names, by its key under `model`.
PARTS: dict[str, tuple[type, Registry]] = {
    "encoder": (Encoder, ENCODERS),
    "transition": (Transition, TRANSITIONS),
    "emission": (Emission, EMISSIONS),
}
_Class = TypeVar("_Class", bound=type[Part])


def register(name: str) -> Callable[[_Class], _Class]:
    """A class decorator that makes a part available as `model.encoder=<name>` and so on.

    A checkpoint stores only the name, so register the part before loading one too.
    """

    def decorate(part: _Class) -> _Class:
        for kind, registry in PARTS.values():
            if issubclass(part, kind):
                return registry.add(name, part)
        raise SeamlineError(f"{part.__name__} must inherit from Encoder, Transition or Emission.")

    return decorate


def part_class(kind: str, spec: Spec) -> Any:
    base, registry = PARTS[kind]
    if isinstance(spec, str) and "." in spec and spec not in registry:
        raise SeamlineError(
            f"there is no {kind} {spec!r}. For a class, write 'model.{kind}={{_target_:{spec}}}'."
        )
    return class_of(f"model.{kind}", spec, registry, base)


def build_part(kind: str, architecture: Architecture) -> Any:
    spec = getattr(architecture, kind)
    return build(f"model.{kind}", part_class(kind, spec), spec, architecture)


def by_name(kind: str, spec: Spec) -> Spec:
    """With a built-in class under its name, which unlike its module stays as it is."""
    registry, target, arguments = PARTS[kind][1], target_of(spec), arguments_of(spec)
    for name, part in registry.items():
        if is_built_in(part) and target in (name, f"{part.__module__}.{part.__name__}"):
            return {"_target_": name, **arguments} if arguments else name
    return spec
