"""Dates and clock times, in the ways that people write them."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from seamline.data.cells import MONTHS, is_missing
from seamline.data.table import Table
from seamline.errors import SeamlineError
from seamline.words import first_line, quote

_CLOCK = re.compile(
    r"(?:^|(?<=\d)[T_]|(?<=\d{4}):|\s)(?:(?P<days>\d+) days?,? )?"
    r"(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-6]\d))?(?:[.,:](?P<fraction>\d+))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:z|[a-z]{2,3}t|utc)?"
    r"\s*(?:(?P<sign>[-+])(?P<zone>\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)
_ZONE = re.compile(r":\d\d(?:\.\d+)?( ?[-+]\d\d(?::?\d\d)?)$")
# Each entry lists formats that one column may mix. They apply to what `_words` leaves.
_YEAR_FIRST = [["%Y %m %d"], ["%Y %b %d"], ["%Y%m%d"]]
_DAY_FIRST, _MONTH_FIRST = ["%d %m %Y", "%d %m %y"], ["%m %d %Y", "%m %d %y"]
_WORDED = ["%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y"]
_MONTHLY = [["%Y %m"], ["%m %Y"], ["%b %Y", "%b %y"], ["%Y %b"], ["%G w %V %u"]]
_DAY = np.timedelta64(1, "D")
#: Past 24 hours, a spreadsheet's clock goes on into January 1900.
_DAY_ZERO = np.datetime64("1899-12-31")


class Times(NamedTuple):
    """The times as the user wrote them, and the instants that order them across time zones."""

    shown: np.ndarray
    instants: np.ndarray


def parse_times(table: Table, name: str) -> Times:
    """datetime64 for dates, timedelta64 for a clock alone; NaT where a cell is missing."""
    column, form = table.frame[name], table.settings.date_format
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind in "mM":
        return _from_pandas(column)
    if not form and (times := _by_iso(column)):
        return times
    text = column.astype(object).where(column.notna(), "").astype(str).str.strip()
    return _by_format(table, name, text, form) if form else _by_parts(table, name, text)


def show_time(time: np.generic) -> str:
    if isinstance(time, np.datetime64):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    if isinstance(time, np.timedelta64):
        return str(pd.Timedelta(time)).removeprefix("0 days ")
    return f"{time:.15g}"


def _by_iso(column: pd.Series) -> Times | None:
    """The fast way, for a column in which every cell is like 2024-01-31T10:00:00."""
    first = column.iloc[0]
    if not isinstance(first, str) or not re.match(r"\d{4}-\d\d-\d\d|\d{8}T", first):
        return None
    with suppress(ValueError):
        if not (zone := _ZONE.search(first)):
            return _from_pandas(pd.to_datetime(column, format="ISO8601", cache=False))
        # pandas will not mix offsets, which summer time does.
        codes, zones = pd.factorize(column.str[-len(zone[1]) :], use_na_sentinel=False)
        if all(_ZONE.fullmatch(f":00{other}") for other in zones):
            local = pd.to_datetime(column.str[: -len(zone[1])], format="ISO8601").to_numpy()
            offsets = np.array([_span(f"0:00{other}")[1] for other in zones], "m8[us]")
            return Times(local, local - offsets[codes])
    return None


def _from_pandas(column: pd.Series) -> Times:
    if getattr(column.dt, "tz", None) is not None:
        return Times(column.dt.tz_localize(None).to_numpy(), column.dt.tz_convert(None).to_numpy())
    return Times(column.to_numpy(), column.to_numpy())


def _by_format(table: Table, name: str, text: pd.Series, form: str) -> Times:
    try:
        parsed = pd.to_datetime(text, format=form, errors="coerce", utc="%z" in form)
    except (ValueError, re.error) as error:
        raise SeamlineError(f"data.date_format: {first_line(error)}. Correct it.") from None
    if (wrong := (parsed.isna() & (text != "")).to_numpy()).any() and not table.lenient:
        row = int(wrong.argmax())
        raise SeamlineError(
            f"{table.locate(row, name)}: {quote(text.iloc[row])} does not have the form "
            f"{quote(form)}. Correct it, or data.date_format."
        )
    return _from_pandas(parsed)


def _by_parts(table: Table, name: str, text: pd.Series) -> Times:
    """Dates and clocks are parsed apart: each has few distinct values, and its own spellings."""
    cells = text.to_numpy(object)
    parts = [_cut(cell) for cell in cells]
    date_codes, dates = pd.factorize(np.array([day for day, _ in parts], dtype=object))
    clock_codes, clocks = pd.factorize(np.array([clock for _, clock in parts], dtype=object))
    timed = np.array([bool(clock) for clock in clocks])[clock_codes]
    dated = np.array([not is_missing(day) for day in dates])
    spans = np.array([_span(clock) for clock in clocks], "m8[us]")[clock_codes]
    since_midnight, offset = spans.T

    def locate(at: int) -> str:
        row = int((date_codes == np.flatnonzero(dated)[at]).argmax())
        return f"{table.locate(row, name)}: {quote(cells[row])}"

    days = np.full(len(dates), np.datetime64("NaT", "us"))
    if dated.any():
        days[dated] = _dates(list(dates[dated]), table, locate)
    start, undated = days[date_codes], timed & ~dated[date_codes]
    passed = days[dated] - _DAY_ZERO
    if not dated.any() or (undated.any() and (abs(passed) < 59 * _DAY).all()):
        start = np.where(undated, 0 * _DAY, start - _DAY_ZERO)
    shown = start + since_midnight
    return Times(shown, shown - offset)


def _cut(cell: str) -> tuple[str, str]:
    if ":" not in cell or not (clock := _CLOCK.search(cell)):
        return cell, ""
    start = clock.start("days" if clock["days"] else "hours")
    return f"{cell[: clock.start()]} {cell[clock.end() :]}", cell[start : clock.end()]


def _span(clock: str) -> tuple[int, int]:
    """Microseconds since midnight, and ahead of UTC."""
    match = _CLOCK.search(clock)
    if match is None:
        return 0, 0
    days, hours, minutes, seconds, zone, zone_minutes = (
        int(match[key] or 0)
        for key in ("days", "hours", "minutes", "seconds", "zone", "zone_minutes")
    )
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "p")
    if match["fraction"] and not match["seconds"]:  # 12:34.5 is minutes and seconds.
        hours, minutes, seconds = 0, hours, minutes
    whole = ((24 * days + hours) * 60 + minutes) * 60 + seconds
    ahead = (60 * zone + zone_minutes) * 60 * (-1 if match["sign"] == "-" else 1)
    return whole * 10**6 + int((match["fraction"] or "").ljust(6, "0")[:6]), ahead * 10**6


def _words(day: str) -> str:
    """A date without weekday or punctuation: "Mon, 3rd March 2024" becomes "3 mar 2024"."""
    day = re.sub(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", day.lower())
    day = " ".join(re.findall(r"\d+|[^\W\d_]+", re.sub(rf"({MONTHS})[a-z]*", r"\1", day)))
    if quarter := re.fullmatch(r"(?=.*(\d{4}))(?:\d{4} )?q ([1-4])(?: \d{4})?", day):
        return f"{quarter[1]} {3 * int(quarter[2]) - 2}"
    return day + " 1" if " w " in day else day.replace(" m ", " ")


def _dates(written: list[str], table: Table, locate: Callable[[int], str]) -> np.ndarray:
    """One reading that fits all of a column's distinct dates."""
    dayfirst, lenient = table.settings.dayfirst, table.lenient
    words = pd.Series([_words(day) for day in written], dtype=object)
    ordered = {None: [_DAY_FIRST, _MONTH_FIRST], True: [_DAY_FIRST], False: [_MONTH_FIRST]}
    readings = [*_YEAR_FIRST, *ordered[dayfirst], _WORDED, *_MONTHLY]
    tried = [(forms, _strptime(words, forms)) for forms in readings if _fits(words[0], forms)]
    fitting = [(forms, days) for forms, days in tried if not np.isnat(days).any()]
    if dayfirst is None and _fits(words[0], ["%y %m %d"]) and len(words[0].split()[-1]) <= 2:
        # Read from the wrong end, days that follow one another lie years apart.
        days = _strptime(words, ["%y %m %d"])
        if lenient or (
            not np.isnat(days).any() and all(5 * np.ptp(days) < np.ptp(d) for _, d in fitting)
        ):
            return days
    if lenient and tried:
        return tried[0][1]
    if not fitting:
        at = max((int(np.isnat(days).argmax()) for _, days in tried), default=0)
        raise SeamlineError(
            f"{locate(at)} is not a date like the others. Correct it, give its form in "
            "data.date_format, or set data.time=false to keep the rows as they come."
        )
    forms, days = fitting[0]
    if forms is _DAY_FIRST and fitting[-1][0] is _MONTH_FIRST and "." not in written[0]:
        differ = days != fitting[-1][1]  # With points, the day comes first everywhere.
        if differ.any():
            raise SeamlineError(
                f"{locate(int(differ.argmax()))} could have the day or the month first. "
                "Set data.dayfirst=true or data.dayfirst=false."
            )
    if "%b %y" in forms and len(days) > 2 and _fits(words[0], ["%b %y"]):
        moves = np.diff(days)
        if np.median(abs(moves)) > 360 * _DAY and len({word[:3] for word in words}) > 1:
            raise SeamlineError(
                f"{locate(0)} could be a month with a year or with a day. "
                "Set data.date_format, such as %b-%y or %b-%d."
            )
    return days


def _fits(day: str, forms: list[str]) -> bool:
    for form in forms:
        with suppress(ValueError):
            return bool(datetime.strptime(day, form)) and (form != "%Y%m%d" or len(day) == 8)
    return False


def _strptime(words: pd.Series, forms: list[str]) -> np.ndarray:
    days = np.full(len(words), np.datetime64("NaT", "us"))
    for form in forms:
        if (rest := np.isnat(days)).any():
            parsed = pd.to_datetime(words[rest], format=form, errors="coerce")
            if "%y" in form:  # strptime would put the 1960s in the 2060s.
                future = parsed.dt.year > date.today().year + 10
                parsed = parsed.mask(future, parsed - pd.DateOffset(years=100))
            days[rest] = parsed.to_numpy("M8[us]")
    return days
