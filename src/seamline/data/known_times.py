"""From the times in a table of known regimes to the rows of a run."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from seamline.data.cells import proven_decimal, split_number, to_number
from seamline.data.roles import may_be_serial
from seamline.data.serial import from_serial
from seamline.data.series import Series
from seamline.data.settings import Settings
from seamline.data.table import Table
from seamline.data.times import parse_times, show_time
from seamline.errors import SeamlineError
from seamline.words import quote

#: A time this near to a row's, in usual moves, is that row's: spreadsheets round.
_NEAR = 0.05
_SECOND, _DAY = np.timedelta64(1, "s"), 86_400


def rows_at(table: Table, column: str, run: Series, is_end: bool) -> list[int]:
    """For each time in a column of text, the first row from it on; for an end, the first after."""
    time = np.asarray(run.time)
    if time.dtype.kind not in "iufmM":
        raise SeamlineError(
            f"{table.locate(0, column)}: {quote(run.name)} has no times. "
            "Give rows in start and end, or name its column of times in data.time."
        )

    def refuse(wrong: np.ndarray, fault: str) -> None:
        if wrong.any():
            at = int(wrong.argmax())
            cell = quote(table.frame[column].iloc[at])
            raise SeamlineError(f"{table.locate(at, column)}: {cell} {fault}")

    elapsed = _since(time, time[0])
    moves = np.diff(ticks := np.unique(elapsed))
    usual = float(np.median(moves)) if len(moves) else 0.0
    # The last row lasts for one move, and a stretch may end when that is over.
    latest = ticks[-1] + usual * (is_end + _NEAR)

    def outside(times: np.ndarray) -> np.ndarray:
        return ~((times >= ticks[0] - _NEAR * usual) & (times <= latest))

    # The run's own dates tell whether 01/02/2024 is in February.
    readings = [_read(table, column, time, dayfirst) for dayfirst in (True, False)]
    if np.isnan(readings).all():
        readings = [_read_in_parts(table, column, time, dayfirst) for dayfirst in (True, False)]
    times, other = sorted(readings, key=lambda times: (outside(times).sum(), np.isnan(times).sum()))
    span = f"{quote(run.name)}, which goes from {show_time(time[0])} to {show_time(time[-1])}"
    refuse(np.isnan(times), f"is not a time like those of {span}. Write it as they are written.")
    refuse(outside(times), f"is outside {span}. Correct it.")
    if not outside(other).any():
        refuse(times != other, "could have the day or the month first. Write it year first.")

    nearest = ticks[np.searchsorted(ticks[:-1] + moves / 2, times)]
    times = np.where(abs(nearest - times) <= _NEAR * usual, nearest, times)
    # A clock goes back as summer time ends, so look from both ends.
    highest, lowest = np.maximum.accumulate(elapsed), np.minimum.accumulate(elapsed[::-1])[::-1]
    rows, from_behind = (
        np.searchsorted(bound, times, "right" if is_end else "left") for bound in (highest, lowest)
    )
    refuse(rows != from_behind, f"comes twice in {quote(run.name)}. Give a row instead.")
    return list(rows.tolist())


def _since(times: np.ndarray, origin: np.generic) -> Float[np.ndarray, " row"]:
    if times.dtype.kind in "mM":
        return (times - origin) / _SECOND
    return times.astype(np.float64) - origin.astype(np.float64)


def _read(table: Table, column: str, time: np.ndarray, dayfirst: bool) -> Float[np.ndarray, " row"]:
    """How long after the run's first time each cell is; NaN if it is no time of that kind."""
    cells = table.frame[column]
    decimal = proven_decimal(cells) or table.decimal or "."
    parts = map(split_number, cells)
    numbers = np.array([None if unit else to_number(text, decimal) for text, unit in parts], float)
    if time.dtype.kind not in "mM":
        return _since(numbers, time[0])
    if time.dtype.kind == "M" and may_be_serial("time", numbers):
        return _since(from_serial(numbers), time[0])
    with suppress(SeamlineError):
        shown = parse_times(replace(table, settings=Settings(dayfirst=dayfirst)), column).shown
        if shown.dtype.kind == time.dtype.kind == "M":
            return _since(shown, time[0])
        within_a_day = (time[-1] - time[0]) / _SECOND < _DAY
        if shown.dtype.kind == "m" and (time.dtype.kind == "m" or within_a_day):
            first = time[0] - time[0].astype("M8[D]") if time.dtype.kind == "M" else time[0]
            since = _since(shown, first)
            return np.where(within_a_day & (since < -1), since + _DAY, since)  # Past midnight.
    return np.full(len(cells), np.nan)


def _read_in_parts(table: Table, column: str, time: np.ndarray, dayfirst: bool) -> np.ndarray:
    """One wrong cell fails its whole column, so halve the column to find it."""
    times, middle = _read(table, column, time, dayfirst), len(table.frame) // 2
    if not middle or not np.isnan(times).all():
        return times
    halves = (replace(table, frame=table.frame.iloc[at]) for at in np.s_[:middle, middle:])
    return np.concatenate([_read_in_parts(half, column, time, dayfirst) for half in halves])
