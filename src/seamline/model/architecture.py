"""All that is needed to build a model's networks, as plain data."""

from dataclasses import dataclass
from functools import cached_property

from seamline.checks import check_whole
from seamline.errors import SeamlineError
from seamline.model.observations import Rows, Windows

_LARGEST = 4096


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """What each part is built from. A user's part reads `observed`, `regimes` and the sizes."""

    encoder: str
    transition: str
    emission: str
    channels: int
    regimes: int
    state: int
    hidden: int
    history: int
    # The prior over paths.
    free: bool = False
    min_length: int = 1
    learn_w: bool = True
    # `shapes` alone, where `state` is for each view. With no widths, a step observes a row.
    widths: tuple[int, ...] = ()
    lags: int = 0
    codes: int = 0

    def __post_init__(self) -> None:
        for name in ("state", "hidden", "history", "lags", "codes"):
            least = int(name in ("state", "hidden"))
            check_whole(f"model.{name}", getattr(self, name), least, _LARGEST)

    @cached_property
    def observer(self) -> Rows | Windows:
        if self.widths:
            return Windows(self.channels, tuple(self.widths), self.lags)
        return Rows(self.channels)

    @property
    def windows(self) -> Windows:
        if not isinstance(self.observer, Windows):
            raise SeamlineError("the parts of model=shapes need windows; use them with that model.")
        return self.observer

    @property
    def observed(self) -> int:
        """How many numbers one step observes."""
        return self.observer.observed
