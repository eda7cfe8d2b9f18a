"""The rule that every source of known regimes keeps: in order, inside the run, one name a row."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral

from seamline.data.series import Series, Stretch
from seamline.errors import SeamlineError
from seamline.words import quote


def with_stretches(run: Series, stretches: Iterable[Stretch]) -> Series:
    """The run with these as its known stretches, sorted, and joined where one name goes on."""
    joined: list[Stretch] = []
    furthest = None  # As it was given, so that a clash cites the line that holds the row.
    for stretch in sorted(stretches, key=lambda stretch: stretch.start):
        _check_bounds(stretch, run)
        if furthest and stretch.start < furthest.end and stretch.name != furthest.name:
            raise SeamlineError(
                f"{stretch.place}: row {stretch.start:,} of {quote(run.name)} is "
                f"{quote(stretch.name)} here, but {quote(furthest.name)} in {furthest.place}. "
                "Give a row one name; an end is the first row after its stretch."
            )
        if furthest and stretch.start <= furthest.end and stretch.name == furthest.name:
            joined[-1] = joined[-1]._replace(end=max(stretch.end, furthest.end))
        else:
            joined.append(stretch)
        if not furthest or stretch.end > furthest.end:
            furthest = stretch
    return replace(run, known=tuple(joined))


def check_known(run: Series) -> Series:
    """Check and sort the stretches of a Series that its user may have built by hand."""
    given = run.known
    if not isinstance(given, tuple | list) or not all(map(_is_stretch, given)):
        raise SeamlineError(
            f"{run.name}: known must be a tuple of seamline.data.Stretch(start, end, name, place), "
            "with whole numbers for the rows and text for the name. Correct it, or leave it out."
        )
    plain = (Stretch(int(start), int(end), name, place) for start, end, name, place in given)
    checked = with_stretches(run, plain)
    return run if checked.known == given else checked


def _is_stretch(given: object) -> bool:
    return (
        isinstance(given, Stretch)
        and all(isinstance(row, Integral) for row in given[:2])
        and isinstance(given.name, str)
        and bool(given.name.strip())
    )


def _check_bounds(stretch: Stretch, run: Series) -> None:
    start, end, _, place = stretch
    if start < 0:
        raise SeamlineError(f"{place}: start {start:,} is negative. Rows count from 0.")
    if start >= len(run) or end > len(run):
        which = f"start {start:,}" if start >= len(run) else f"end {end:,}"
        raise SeamlineError(
            f"{place}: {which} is past the end of {quote(run.name)}, which has {len(run):,} rows. "
            "Correct it; rows count from 0."
        )
    if end <= start:
        raise SeamlineError(
            f"{place}: end {end:,} is not after start {start:,}. "
            "Correct it; an end is the first row after its stretch."
        )
