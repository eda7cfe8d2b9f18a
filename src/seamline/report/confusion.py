"""The held-out labels against the regimes found, ready to show."""

from dataclasses import dataclass

from seamline.result import HeldOut


@dataclass
class KnownRegime:
    """A row of the table."""

    regime: int
    found: list[int]  # how many of its rows went to each regime
    rows: int


@dataclass
class Confusion:
    """Plain values, so that the copies which one model's results carry compare equal."""

    source: str
    accuracy: float
    names: list[str]
    known: list[KnownRegime]


def confusion(held_out: HeldOut | None, names: list[str]) -> Confusion | None:
    """The table without the regimes that had no held-out rows; None if that leaves nothing."""
    if held_out is None:
        return None
    counts = enumerate(held_out.confusion.tolist())
    known = [KnownRegime(regime, found, sum(found)) for regime, found in counts if any(found)]
    return Confusion(held_out.source, held_out.accuracy, names, known) if known else None
