"""Known regimes: adding a table of them to runs, listing their names, and checking their order."""

from bisect import bisect_right
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import pairwise
from typing import Any

from seamline.checks import refusal
from seamline.data.cache import CachedRuns
from seamline.data.names import fold
from seamline.data.notes import Notes
from seamline.data.series import Series, Stretch
from seamline.data.stretches import with_stretches
from seamline.errors import SeamlineError, log
from seamline.words import counted, listed, listing, quote


def with_known(
    runs: Sequence[Series], table: Any, background: str | None = None
) -> Sequence[Series]:
    """The runs, knowing also the stretches in a frame, a file or a folder, unless that is None.

    With `background`, the other rows of each run that has any stretch get that name.
    """
    if table is None and background is None:
        return runs
    notes, changed = Notes(), list(runs)
    if table is not None:
        from seamline.data.known_files import read_known

        for at, added in read_known(table, runs, notes).items():
            changed[at] = with_stretches(runs[at], [*runs[at].known, *added])
    notes.say()
    if background is not None:
        if not (isinstance(background, str) and background.strip()):
            raise refusal("background", "a name, such as silence", background)
        if not any(run.known for run in changed):
            raise SeamlineError(
                "background names the blank rows of labelled runs, and no run has labels. "
                "Give known or data.known too."
            )
        changed = [_filled(run, background.strip()) if run.known else run for run in changed]
    return runs.holding(changed) if isinstance(runs, CachedRuns) else changed


def _filled(run: Series, name: str) -> Series:
    edges = [0, *(row for stretch in run.known for row in stretch[:2]), len(run)]
    spans = zip(edges[::2], edges[1::2], strict=True)
    blanks = [Stretch(start, end, name, "background") for start, end in spans if start < end]
    return with_stretches(run, [*run.known, *blanks])


def regime_names(runs: Sequence[Series], order: Sequence[str] | None) -> list[str]:
    """The distinct names: as in `order`, else by value if all are whole, else as they come."""
    known = (stretch.name for run in runs for stretch in run.known)
    names = list(dict.fromkeys([*(order or ()), *known]))
    if not order and all(name.removeprefix("-").isdecimal() for name in names):
        names.sort(key=int)
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(fold(name), []).append(name)
    if alike := [" and ".join(map(quote, same)) for same in spellings.values() if same[1:]]:
        log.warning(
            "names that differ only in case or spaces are separate regimes: %s. "
            "To merge them, spell them alike.",
            listed(alike),
        )
    return names


def check_order(runs: Sequence[Series], order: Sequence[str], partial: bool) -> None:
    """Refuse known stretches that no path through `order` fits, with a row or more an entry.

    With `partial`, a run may start and stop anywhere in it. Neighbouring entries must differ.
    """
    entries: dict[str, list[int]] = {}
    for at, name in enumerate(order):
        entries.setdefault(name, []).append(at)
    for run in runs:
        # The entries in which the stretch before may lie; at first, one before them all.
        before, reached = None, [-1]
        for stretch in run.known:
            if stretch.name not in entries:
                raise _not_in_order(stretch, list(entries))
            row = f"row {stretch.start:,} of {quote(run.name)}"
            said = f"{stretch.place}: {quote(stretch.name)} at {row}"
            after = f"{quote(before.name)} ({before.place})" if before else "the start"
            later = [at for at in entries[stretch.name] if at >= reached[0]]
            if not later:
                raise SeamlineError(
                    f"{said} follows {after}, but order has no {quote(stretch.name)} left by then. "
                    "Correct it, or order."
                )
            free = stretch.start - (before.end if before else 0)
            skipped = {at: order[reached[bisect_right(reached, at) - 1] + 1 : at] for at in later}
            reached = [at for at in later if len(skipped[at]) <= free or (partial and not before)]
            if not reached:
                fewest = min(skipped.values(), key=len)
                raise _no_room(
                    f"{said} leaves {counted(free, 'row')} after {after}", fewest, before
                )
            if not partial:
                rest, free = order[reached[-1] + 1 :], len(run) - stretch.end
                reached = [at for at in reached if len(order) - 1 - at <= free]
                if not reached:
                    raise _no_room(f"{said} leaves {counted(free, 'row')} at the end", rest, None)
            before = stretch
        if not partial and len(run) < len(order):
            raise SeamlineError(
                f"{run.name} has {len(run):,} rows, too few for the {len(order):,} entries of "
                "order. Leave it out, or set partial=true."
            )


def check_cycle(runs: Sequence[Series], order: Sequence[str]) -> None:
    """Refuse known stretches that touch, and do not follow each other in the ring `order`."""
    steps = {*pairwise([*order, order[0]]), *zip(order, order, strict=True)}
    for run in runs:
        for before, stretch in zip([None, *run.known], run.known, strict=False):
            if stretch.name not in order:
                raise _not_in_order(stretch, list(dict.fromkeys(order)))
            if before and before.end == stretch.start and (before.name, stretch.name) not in steps:
                raise SeamlineError(
                    f"{stretch.place}: {quote(stretch.name)} follows {quote(before.name)} "
                    f"({before.place}), which it never does in the cycle. Correct it, or order."
                )


def _not_in_order(stretch: Stretch, names: list[str]) -> SeamlineError:
    folded = {fold(name): name for name in names}
    close = get_close_matches(fold(stretch.name), folded, n=1)
    remedy = f"Did you mean {quote(folded[close[0]])}?" if close else "Correct it, or add it there."
    return SeamlineError(
        f"{stretch.place}: {quote(stretch.name)} is not in order, which has {listing(names)}. "
        f"{remedy}"
    )


def _no_room(fault: str, needed: Sequence[str], before: Stretch | None) -> SeamlineError:
    remedy = "" if before else ", or set partial=true if runs may start late or stop early"
    return SeamlineError(
        f"{fault}, too few for {listing(needed, most=5)}, which order puts there. "
        f"Correct it or order{remedy}."
    )
