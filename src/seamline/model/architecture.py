"""All that is needed to build a model's networks, as plain data."""

from dataclasses import dataclass, field
from functools import cached_property

from seamline.checks import check_whole
from seamline.model.covariates import Covariates
from seamline.model.targets import Spec, target_of
from seamline.model.windows import Windows

_LARGEST, _MOST_LAYERS = 4096, 16


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """What each part is built from. A user's part reads `observed`, `regimes` and the sizes."""

    family: str = "dynamics"
    encoder: Spec
    transition: Spec
    emission: Spec
    channels: int
    #: How many regimes a part scores. Every phase counts as one.
    regimes: int
    #: `model.state`. Under `shapes` it is for one view, and states have `state * 2 * len(widths)`
    #: dimensions.
    state: int
    #: `model.hidden`.
    hidden: int
    #: `model.history`.
    history: int
    prior: str = "ordered"
    min_length: int = 1
    learn_w: bool = True
    covariates: Covariates = field(default_factory=Covariates)
    # With named regimes. Each phase has a code of its own, and counts as one of `regimes`.
    phases: int = 1
    order: tuple[int, ...] = ()
    # The encoder `dilated` alone.
    stride: int = 1
    layers: int = 0
    # The encoder `local` alone.
    window: int = 1
    # The encoder `tied` alone.
    #: Whether a segment's first state has a step of its own. It needs phases.
    jumps: bool = False
    # `shapes` alone.
    #: The widths of the windows.
    widths: tuple[int, ...] = ()
    lags: int = 0
    codewords: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.covariates, dict):  # as a checkpoint holds it
            object.__setattr__(self, "covariates", Covariates(**self.covariates))
        for name in ("state", "hidden", "history", "lags", "codewords"):
            least = int(name in ("state", "hidden"))
            check_whole(f"model.{name}", getattr(self, name), least, _LARGEST)
        check_whole("model.phases", self.phases, 1, self.regimes)
        check_whole("stride", self.stride, 1, _LARGEST)
        check_whole("window", self.window, 1, _LARGEST)
        check_whole("layers", self.layers, 0, _MOST_LAYERS)

    @property
    def shown_regimes(self) -> int:
        return self.regimes // self.phases

    @property
    def tied(self) -> bool:
        return target_of(self.encoder) == "tied"

    @property
    def inputs(self) -> int:
        """How many inputs the data has."""
        return len(self.covariates.inputs)

    @cached_property
    def windows(self) -> Windows:
        return Windows(self.channels, tuple(self.widths), self.lags)

    @property
    def observed(self) -> int:
        """How many numbers an observation holds. Without windows and lags, it is the row."""
        return self.windows.observed
