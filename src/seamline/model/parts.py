"""The three replaceable parts of a model, and their names in configs and checkpoints."""

from collections.abc import Callable
from typing import TypeVar

from jaxtyping import Bool, Float
from torch import Tensor, nn

from seamline.errors import SeamlineError
from seamline.model.architecture import Architecture

Values = Float[Tensor, "batch time observed"]
Seen = Bool[Tensor, "batch time observed"]
States = Float[Tensor, "batch time state"]
LogLik = Float[Tensor, "batch time regime"]


class Part(nn.Module):
    """`reach` is how many steps to either side can affect a step's result.

    Long series are run in chunks that overlap by that much.
    """

    reach: int = 0

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()

    def log_prior(self) -> Tensor | float:
        """A penalty on the parameters, counted once for a data set."""
        return 0.0


class Encoder(Part):
    """Q(s | y). Cells that are not `seen` hold an interpolation, or zero in the padding."""

    def forward(self, values: Values, seen: Seen) -> tuple[States, States]:
        """The mean and the log standard deviation of each state."""
        raise NotImplementedError


class Transition(Part):
    """P(s_j | s_1..j-1, e_i)."""

    def forward(self, states: States) -> LogLik:
        """The log density of each state given the earlier ones, in each regime."""
        raise NotImplementedError

    def draw(self, earlier: States, noise: Float[Tensor, "batch state"]) -> Tensor:
        """The next state in each regime, (batch, regime, state), from standard normal noise."""
        raise SeamlineError(f"{type(self).__name__} has no draw(), so this model cannot simulate.")


class Emission(Part):
    """P(y_j | s_j, e_i). It is given scaled values, or the user's own if it sets `raw`."""

    raw: bool = False

    def forward(self, states: States, values: Values, seen: Seen) -> LogLik:
        """The log density of each step's seen cells, in each regime."""
        raise NotImplementedError

    def mean(self, states: States) -> Tensor | None:
        """The expected observation, (batch, time, regime, observed), if the part can tell."""
        return None

    def draw(self, states: States) -> Tensor:
        """A random observation, (batch, time, regime, observed)."""
        raise SeamlineError(f"{type(self).__name__} has no draw(), so this model cannot simulate.")


_KINDS = (Encoder, Transition, Emission)
_registered: dict[tuple[type[Part], str], type[Part]] = {}
_Class = TypeVar("_Class", bound=type[Part])
_Kind = TypeVar("_Kind", bound=Part)


def register(name: str) -> Callable[[_Class], _Class]:
    """A class decorator that makes a part available as `model.encoder=<name>` and so on.

    A checkpoint stores only the name, so register the part before loading one too.
    """

    def decorate(part: _Class) -> _Class:
        kind = next((kind for kind in _KINDS if issubclass(part, kind)), None)
        if kind is None:
            raise SeamlineError(
                f"{part.__name__} must inherit from Encoder, Transition or Emission."
            )
        taken = _registered.get((kind, name))
        if taken is not None and taken.__module__.startswith("seamline."):
            raise SeamlineError(
                f"{name!r} is a built-in {kind.__name__.lower()}. Choose another name."
            )
        _registered[kind, name] = part
        return part

    return decorate


def look_up(kind: type[_Kind], name: str) -> type[_Kind]:
    part = _registered.get((kind, name)) if isinstance(name, str) else None
    if part is None or not issubclass(part, kind):
        known = ", ".join(each for of_kind, each in _registered if of_kind is kind)
        raise SeamlineError(
            f"there is no {kind.__name__.lower()} {name!r}. Choose one of {known}, or "
            "register your own with seamline.model.register first."
        )
    return part
