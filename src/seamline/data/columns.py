"""Sorting a table's columns into the time, the channels and those to leave out."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Int

from seamline.data import roles
from seamline.data.cells import Kind
from seamline.data.channels import no_channel_left
from seamline.data.names import place
from seamline.data.serial import from_serial
from seamline.data.table import Table
from seamline.data.times import Times, parse_times
from seamline.errors import SeamlineError
from seamline.words import listing, quote

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_COUNTER = "a row counter"
# In fewer rows, a measurement may rise evenly by chance.
_ROWS_OF_A_CLOCK = 200


@dataclass
class Columns:
    """The columns of `table` that have no role yet. Each method takes some of them."""

    table: Table
    free: list[str]
    #: The rows of each series in the table; None if it holds one.
    groups: list[Int[np.ndarray, " row"]] | None = None
    #: The channels, if the user has named them.
    chosen: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    #: The time, once it has been taken.
    _clock: np.ndarray | None = None

    def take_time(self, name: str | None) -> tuple[str, Times] | None:
        """The column `name`, or else the likeliest one, joined with those that complete it."""
        found = self._take_time(name)
        self._clock = found and found[1].instants
        return found

    def _take_time(self, name: str | None) -> tuple[str, Times] | None:
        if name is None:
            if (name := self._likeliest_time() or self._frames()) is None:
                return None
            if self.table.kind(name) is Kind.NUMBER and not roles.is_time_name(name):
                taken = f"took {quote(name)} for the time"
                self.table.note(f"{taken}. data.columns keeps it as a channel.")
        self.free = [other for other in self.free if other != name]
        formatted = self.table.settings.date_format is not None
        if self.table.kind(name) is Kind.NUMBER and not formatted:
            values = self._calendar(name)
            return name, Times(values, values)
        times = parse_times(self.table, name)
        if times.shown.dtype.kind == "M" and not formatted:
            return name, self._with_clock(times)
        return name, _past_midnight(times, self.groups)

    def take_channels(self) -> list[str]:
        """The columns of measurements, or else those of categories. Says what it leaves out."""
        reasons = {name: self._why_not(name) for name in self.free}
        numeric = [name for name in reasons if self.table.kind(name) is Kind.NUMBER]
        if all(reasons[name] and not roles.is_label_name(name) for name in numeric):
            text = self._categorical()
            # Beside a word that never changes, even a counter is more likely the data.
            if not numeric or any(_moves(self.table.frame[name]) for name in text):
                reasons |= dict.fromkeys(text)
        if all(reasons.values()):
            # The only column of numbers is the data, even if it counts up or is called "target".
            for name in numeric[-1:]:
                counter = roles.is_counter_name(name) or self._is_corner(name)
                counter |= bool(self.inputs) and reasons[name] == _COUNTER
                if reasons[name] != "times" and not counter and "label" not in name.lower():
                    reasons[name] = None
        if all(reasons.values()):
            reasons |= dict.fromkeys(self._categorical())
        by_reason: dict[str, list[str]] = {}
        for name, reason in reasons.items():
            if reason:
                by_reason.setdefault(reason, []).append(name)
        left_out = "; ".join(f"{listing(names)} ({why})" for why, names in by_reason.items())
        channels = [name for name, reason in reasons.items() if not reason]
        if not channels and self.inputs:
            raise no_channel_left(self.table.where)
        if not channels:
            raise SeamlineError(
                f"{self.table.where} has no column of numbers or of repeating categories to segment"
                f"{', only ' + left_out if left_out else ''}. Add one, or name it in data.columns."
            )
        if left_out:
            self.table.note(f"left out {left_out}.")
        return channels

    def series_id(self, instants: np.ndarray) -> str | None:
        """A column that would tell apart the rows that share a time."""
        sharing = len(instants) / len(np.unique(instants))
        for name in self.table.frame.columns:
            if roles.may_be_time_name(name) or self.table.kind(name) is Kind.TIME:
                continue
            # A sensor's values differ within a second too, but it has far more of them.
            likely = self.table.kind(name) is Kind.TEXT or roles.is_id_name(name)
            most = len(instants) / 2 if likely else 1.5 * sharing
            codes, _ = self.table.distinct(name)
            pairs = pd.DataFrame({"id": codes, "time": instants})
            if 1 < pairs["id"].nunique() <= most and pairs.duplicated().mean() < 0.05:
                return str(name)
        return None

    def _categorical(self) -> list[str]:
        """The columns of text that are the channels if the table has no numbers."""
        table = self.table
        names = [
            name
            for name in ([] if self.inputs else self.free)
            if name not in table.index and not roles.is_time_name(name)
            if table.is_categorical(name) and not table.is_free_text(name)
        ]
        # As with numbers, a lone column is the data even if it is called "activity".
        plain = [
            name for name in names if not (roles.is_label_name(name) or roles.is_id_name(name))
        ]
        return plain or names[-1:]

    def _moves(self, name: str, rows: int | None = None) -> np.ndarray:
        """The differences between neighbouring rows of each series, or of the first rows."""
        values, groups = self.table.numbers(name), (self.groups or [])[:rows]
        parts = [values[group[:rows]] for group in groups] or [values[:rows]]
        with np.errstate(invalid="ignore", over="ignore"):
            moves = np.concatenate([np.diff(part.astype(np.float64)) for part in parts])
        return moves[np.isfinite(moves)]

    def _is_even(self, name: str) -> bool:
        return roles.is_even(self._moves(name, 20)) and roles.is_even(self._moves(name))

    def _counts_rows(self, name: str) -> bool:
        values = self.table.numbers(name)
        if not (abs(self._moves(name, 20)) == 1).all() or not roles.is_whole(values):
            return False
        moves = self._moves(name)
        return len(moves) >= 4 and bool((moves == 1).all() or (moves == -1).all())

    def _likeliest_time(self) -> str | None:
        table = self.table
        if table.bare:
            return None
        dated = [name for name in self.free if self._holds_times(name)]
        if any(_moves(table.frame[name]) for name in dated):
            return max(dated, key=self._merit_as_time) if dated[1:] else dated[0]
        numeric = [name for name in self.free if table.kind(name) is Kind.NUMBER]
        if self.table.settings.date_format:
            return next(filter(roles.is_time_name, self.free), next(iter(self.free), None))
        if len(numeric) + len(self.chosen) + len(self.inputs) < 2 and not self._times_text(numeric):
            return next(iter(dated), None)
        for name in sorted(numeric, key=lambda name: not roles.is_time_name(name)):
            if self._is_time(name):
                return name
        first = table.frame.columns[0]
        for name in numeric:
            if name in table.index and roles.one_way(self._moves(name)) == 1:
                return name
            if name == first and self._is_clock(name):
                return name
        return next(iter(dated), None)

    def _frames(self) -> str | None:
        """A number of frames, if it says more than the rows' order does, or `rate` times it."""
        table = self.table
        for name in [] if table.bare else filter(roles.is_frame_name, self.free):
            if table.kind(name) is not Kind.NUMBER or not self._is_plain(name):
                continue
            moves, is_whole = self._moves(name), roles.is_whole(table.numbers(name))
            rises = (
                is_whole and roles.one_way(moves) > 0.9 and np.sum(moves > 0) > np.sum(moves < 0)
            )
            if rises and ((moves != 1).any() or table.settings.rate):
                return name
        return None

    def _times_text(self, numeric: list[str]) -> bool:
        """Whether a lone column of numbers may be no data, but the time of the text beside it."""
        lone = next(filter(self._is_plain, numeric), None)
        return bool(lone and roles.one_way(self._moves(lone)) > 0.9 and self._categorical())

    def _holds_times(self, name: str) -> bool:
        column = self.table.frame[name]
        if self.table.kind(name) is not Kind.TIME or 2 * column.count() <= len(column):
            return False
        if roles.is_time_name(name) or not _is_clock_alone(column):
            return True
        # A pace of 5:30 is written like a clock, but goes up and down.
        spans = parse_times(self.table, name).shown
        return roles.one_way(np.diff(spans) / np.timedelta64(1, "s")) > 0.9

    def _merit_as_time(self, name: str) -> tuple[bool, ...]:
        """A date comes before a clock, and one that moves before the time of the export."""
        column = self.table.frame[name]
        whole_days = not column.iloc[:20].astype(str).str.contains(":").any()
        dated = not _is_clock_alone(column) and (_moves(column) or whole_days)
        return dated, _moves(column), roles.is_time_name(name)

    def _is_clock(self, name: str) -> bool:
        """Whether a column with no telling name ticks evenly, or holds Unix times."""
        if not self._is_plain(name) or roles.is_counter_name(name):
            return False
        start = float(self.table.numbers(name)[0])
        if any(1e9 < start / scale < 3e9 for scale in (1, 1e3, 1e6, 1e9)):
            return roles.one_way(self._moves(name)) == 1
        if not self._is_even(name) or self._moves(name)[0] < 0:
            return False
        return start > 1000 or not self._counts_rows(name)  # Years, or a spreadsheet's days.

    def _is_plain(self, name: str) -> bool:
        try:
            self.table.numbers(name)
        except SeamlineError:
            return False  # To be reported if it becomes a channel.
        return True

    def _is_time(self, name: str) -> bool:
        if not roles.is_time_name(name):
            if not roles.may_be_time_name(name) or not self._is_plain(name):
                return False
            if roles.may_be_temperature(name):
                return self._is_even(name) and bool(self._moves(name)[0] > 0)
            moves = self._moves(name)
            if roles.may_count_down(name) and (moves < 0).any():
                return False
            return roles.one_way(moves) == 1 and bool(np.count_nonzero(moves) > len(moves) / 2)
        moves, values = self._moves(name), self.table.numbers(name)
        if not moves.any():
            return roles.words(name) == "year" and "month" in map(roles.words, self.free)
        gaps = np.diff(np.unique(values)) if roles.one_way(moves) < 0.75 else None
        if gaps is None or np.isclose(gaps, np.nanmedian(gaps), rtol=0.1).mean() > 0.7:
            return True
        if self.chosen:
            return False
        raise SeamlineError(
            f"{self.table.where}: column {quote(name)} is named like a time but is in no order. "
            "Name it in data.time to sort by it, or in data.columns if it is a measurement."
        )

    def _calendar(self, name: str) -> np.ndarray:
        """Numbers stay as they are, unless they spell dates: 20240131, 45322, a year and month."""
        values = self.table.numbers(name)
        numeric = [other for other in [*self.free, name] if self.table.kind(other) is Kind.NUMBER]
        parts = {roles.words(other): other for other in numeric if roles.words(other) in _CALENDAR}
        if roles.words(name) == "year" and "month" in parts:
            fields = {"day": 1} | {key: self.table.numbers(other) for key, other in parts.items()}
            dates = pd.to_datetime(pd.DataFrame(fields), errors="coerce")
            if dates.notna().any():
                self.free = [other for other in self.free if other not in parts.values()]
                return dates.to_numpy()
        if "date" in roles.words(name) and ((values > 1e7) & (values < 3e7)).all():
            dates = pd.to_datetime(values.astype(int).astype(str), format="%Y%m%d", errors="coerce")
            if dates.notna().all():
                return self._with_clock(Times(dates.to_numpy(), dates.to_numpy())).shown
        if roles.may_be_serial(name, values):
            if self.table.lenient or roles.is_serial(name, values, self._moves(name)):
                said = f"read {quote(name)} as a spreadsheet's serial dates"
                self.table.note(f"{said}. To keep the numbers, give it a unit, as in 'time (s)'.")
                return self._with_clock(Times(from_serial(values), from_serial(values))).shown
            said = f"kept {quote(name)} as numbers"
            self.table.note(f"{said}. If they are a spreadsheet's serial dates, call it 'date'.")
        whole = values.dtype.kind == "f" and (abs(values) < 2**53).all() and roles.is_whole(values)
        # A blank row is enough to make pandas read whole numbers as floats.
        return values.astype(np.int64) if whole or values.dtype.kind in "bu" else values

    def _with_clock(self, dates: Times) -> Times:
        """Add the time of day from another column to dates that have none."""
        for name in self.free:
            kind = self.table.kind(name)
            hours = kind is Kind.NUMBER and roles.words(name) == "hour"
            if not hours and not (kind is Kind.TIME and _is_clock_alone(self.table.frame[name])):
                continue
            if (dates.shown > dates.shown.astype("M8[D]")).any():
                break
            if hours:
                spans = pd.to_timedelta(self.table.numbers(name), unit="h").to_numpy("m8[us]")
                clock = Times(spans, spans)
            else:
                clock = parse_times(self.table, name)
            self.free.remove(name)
            return Times(dates.shown + clock.shown, dates.instants + clock.instants)
        return dates

    def _why_not(self, name: str) -> str | None:
        """The reason why a column is no channel, if there is one."""
        kind = self.table.kind(name)
        if self.table.bare or kind is Kind.MISSING:
            return None  # Another run may have values in a column that is empty here.
        if roles.is_label_name(name) and (
            kind is Kind.TEXT
            or not self._is_plain(name)
            or roles.is_whole(self.table.numbers(name))
        ):
            return "labels, it seems: data.labels scores against them, data.columns keeps them"
        if kind is Kind.TEXT and roles.is_time_name(name):
            return "text that is not read as times: data.date_format gives its form"
        if kind is not Kind.NUMBER:
            return "text" if kind is Kind.TEXT else "times"
        if name in self.table.index:
            return "the index"
        if roles.is_id_name(name) and not (self._is_plain(name) and self._counts_rows(name)):
            if not self._is_plain(name):
                return "text"
            if roles.is_whole(self.table.numbers(name)):
                return "an id, it seems: data.id splits the table by it"
        if self._counts_rows(name) or self._numbers_rows(name):
            return _COUNTER
        timed = roles.may_be_time_name(name) and not roles.may_be_temperature(name)
        if roles.is_time_name(name) and not self._moves(name).any():
            return "times"
        if timed and (roles.words(name) in _CALENDAR or roles.one_way(self._moves(name)) == 1):
            return "times"
        return "a second clock, it seems" if self._follows_clock(name) else None

    def _follows_clock(self, name: str) -> bool:
        """Whether it rises with the time so closely that it can tell nothing else."""
        if self._clock is None or roles.may_be_temperature(name):
            return False
        is_named = roles.is_clock_name(name)
        if not is_named and roles.one_way(self._moves(name, 20)) < 1:
            return False
        rows = self.groups[0] if self.groups else slice(None)
        clock, values = self._clock[rows], self.table.numbers(name)[rows]
        both = np.isfinite(clock) & np.isfinite(values)
        if both.sum() < (_ROWS_OF_A_CLOCK / 10 if is_named else _ROWS_OF_A_CLOCK):
            return False
        clock, values = ((it[both] - it[both][0]).astype(np.float64) for it in (clock, values))
        clock, values = clock - clock.mean(), values - values.mean()
        if not clock @ values > 0:
            return False
        astray = np.std(values - clock * (clock @ values) / (clock @ clock))
        # By half a step at most; or under a clock's name, by a fiftieth of its spread.
        return bool(astray < (values.std() / 50 if is_named else np.ptp(values) / len(values) / 2))

    def _is_corner(self, name: str) -> bool:
        """Whether this is a first column without a name, beside columns that have one."""
        names = [name for name in self.table.frame.columns if name not in self.table.index]
        return [name] == names[:1] and bool(place(name)) and not place(names[-1])

    def _numbers_rows(self, name: str) -> bool:
        """Whether this is a row number that filtering or sorting has left with gaps."""
        corner, values = self._is_corner(name), self.table.numbers(name)
        if not roles.is_whole(values):
            return False
        if not (corner or roles.is_counter_name(name) or roles.is_frame_name(name)):
            if not (self._moves(name, 20) >= 1).all():
                return False
            moves = self._moves(name)
            return (
                len(moves) >= _ROWS_OF_A_CLOCK / 4
                and moves.min() == 1
                and (moves == 1).mean() > 0.8
            )
        return bool(corner or pd.Series(values).is_unique or (self._moves(name) == 1).mean() > 0.9)


def _moves(column: pd.Series) -> bool:
    return len(column.array[:: max(1, len(column) // 50)].dropna().unique()) > 1


def _is_clock_alone(column: pd.Series) -> bool:
    if column.dtype.kind in "mM":
        return column.dtype.kind == "m"
    return any(re.match(r"\s*(\d+ days?,? )?\d+:\d\d", str(cell)) for cell in column.array[:10])


def _past_midnight(times: Times, groups: list[np.ndarray] | None) -> Times:
    """A clock with no date that jumps by most of a day has passed midnight."""
    day = np.timedelta64(24, "h")
    if times.shown.dtype.kind != "m" or (times.shown > day).any():
        return times
    days = np.zeros(len(times.shown), dtype=np.int64)
    for rows in groups or [np.arange(len(days))]:
        rows = rows[~np.isnat(times.shown[rows])]
        moves = np.diff(times.shown[rows]) / day
        if roles.one_way(moves) > 0.75:
            newest_first = np.median(moves) < 0
            passed = np.cumsum(moves > 0.5 if newest_first else moves < -0.5)
            days[rows[1:]] = -passed if newest_first else passed
            days[rows] -= days[rows].min()
    return Times(times.shown + days * day, times.instants + days * day)
