"""Waiting for the head of a log: as few lines as show its layout, or its refusal."""

import csv
import time
from dataclasses import replace

from seamline.data.layout import Layout, find_layout
from seamline.data.live.head import Head, Wanted, read_head
from seamline.data.live.lines import DAMAGED
from seamline.data.notes import Notes
from seamline.data.text import refuse_markup, unparsed
from seamline.errors import SeamlineError, log
from seamline.words import quote

#: Lines that do not fit are refused after so long, or at such a size. More may yet mend them.
_PATIENCE_SECONDS, _MOST_LINES, _MOST_CHARACTERS = 2.0, 20_000, 4_000_000
#: Up to here, each further line is tried.
_FEW_LINES = 100


class HeadSearch:
    """Gathers the first `lines` of a file. `earlier` is the head of the file before it."""

    def __init__(self, where: str, wanted: Wanted, earlier: Head | None) -> None:
        self._where, self._wanted, self._earlier = where, wanted, earlier
        self.lines: list[str] = []
        #: Why the lines last tried will not do, and whether their rows had begun.
        self.fault: SeamlineError | None = None
        self._begun = self._waiting = False
        self._next, self._due = 1, time.monotonic() + _PATIENCE_SECONDS

    def add(self, lines: list[str], last: bool) -> Head | None:
        """The head, once it is known. The steps taken do not depend on when the lines came."""
        self.lines += lines
        while self._next <= min(len(self.lines), _MOST_LINES):
            if head := self._try(self._next, last=False):
                return head
            self._next += 1 if self._next < _FEW_LINES else self._next // 2
        full = len(self.lines) > _MOST_LINES or sum(map(len, self.lines)) > _MOST_CHARACTERS
        overdue = self.fault is not None and time.monotonic() >= self._due
        if last or full or (overdue and (self._begun or not self._waiting)):
            if head := self._try(_MOST_LINES, last or full):
                return head
            if full or (self.fault and self._begun and (last or time.monotonic() >= self._due)):
                raise self.fault or SeamlineError(f"{self._where} is blank. Check the path.")
            if self.fault and not (last or self._waiting):
                log.warning("waiting for more lines, since so far %s", self.fault)
                self._waiting = True
        return None

    def _try(self, count: int, last: bool) -> Head | None:
        # A damaged line holds a row's place.
        lines = ["?" if DAMAGED in line else line for line in self.lines[:count]]
        if (first := next(filter(str.strip, lines), None)) is None:
            return None
        where, wanted, earlier, notes = self._where, self._wanted, self._earlier, Notes()
        if not earlier:
            refuse_markup(first.encode(), where)
        elif earlier.layout.kinds and earlier.fits(first):
            return _going_on(earlier, first, 0)
        layout = None
        try:
            layout = find_layout(lines, where, wanted.settings)
            if not layout.kinds and len(wanted.categories) < len(wanted.names):
                raise SeamlineError(
                    f"{where} has no rows of numbers; it begins {quote(first)}. "
                    "Check that it is the right file, or set data.separator."
                )
            if earlier and layout.header is None and any(map(earlier.fits, lines)):
                titled = earlier.layout.header is None and earlier.layout.start > 0
                return _going_on(earlier, first, layout.start if titled else 0)
            head = read_head(lines, layout, wanted, where, notes, last)
        except (SeamlineError, csv.Error) as error:
            begun = len(lines) > 2 * _FEW_LINES or _has_begun(layout)
            if self.fault is None or begun > self._begun:
                self._due = time.monotonic() + _PATIENCE_SECONDS
            self.fault = error if isinstance(error, SeamlineError) else unparsed(where, error, 0)
            self._begun = begun
            return None
        self.fault = None
        if head:
            notes.say()
        return head


def _going_on(earlier: Head, first: str, start: int) -> Head:
    """The head of a file that has no header of its own."""
    # A header that was not taken for one would otherwise start the search again, for ever.
    above = earlier.above | {first} if earlier.is_header(first) else earlier.above
    return replace(earlier, layout=replace(earlier.layout, start=start), above=above)


def _has_begun(layout: Layout | None) -> bool:
    """Whether these are a table's rows. Details such as "Rate,100" have a word first."""
    return layout is not None and (0 in layout.kinds or len(layout.kinds) > 1)
