"""A whole run on another grid: its channels, inputs, times and labels."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int, Shaped

from seamline.data.arrays import check_rows
from seamline.data.cache import map_runs
from seamline.data.grid import on_grid
from seamline.data.notes import Notes
from seamline.data.rates import (
    COUNTED,
    differ,
    elapsed,
    is_another_unit,
    rate_of,
    spelt,
    times_after,
)
from seamline.data.series import Series, Stretch
from seamline.data.settings import Settings
from seamline.errors import SeamlineError

# Where even the fullest channel is in less than this share of the rows, they are read in turn.
_IN_TURN = 0.75


@dataclass(frozen=True)
class Grid:
    """Even times, and where among them the rows of a run lie."""

    at: Float[np.ndarray, " old"]
    time: Shaped[np.ndarray, " row"]

    @staticmethod
    def of(
        run: Series, rate: float, width: int, settings: Settings, where: str, spread: bool = False
    ) -> "Grid":
        """For `width` channels. Dates and clock times fall on whole multiples of the step."""
        seconds = elapsed(run)
        if seconds is None:
            raise needs_rate(where, "data.resample")
        if not (np.diff(seconds) >= 0).all():
            raise SeamlineError(
                f"{where}: the time goes back, as at the end of summer time, so data.resample has "
                "no one grid for it. Give the times in UTC."
            )
        first, lead = np.asarray(run.time)[0], 0.0
        if first.dtype.kind in "mM":
            ticks = int(first.astype(f"{first.dtype.kind}8[us]").astype(np.int64)) % 86_400_000_000
            lead = ticks / 1e6 - round(ticks / 1e6 * rate) / rate if rate >= 1 / 86_400 else 0.0
        at = ((_spread(seconds) if spread else seconds) + lead) * rate
        # The last row lasts for a step of its own, and the grid ends before the middle of that.
        rows = int(min(at[-1] + 1 + np.median(np.diff(at)).clip(1e-6, 1) / 2, 2**62))
        settings.check_size(f"{where}, at {spelt(rate)},", rows=rows, size=8 * rows * width)
        check_rows(rows, f"{where}, at {spelt(rate)},")
        return Grid(at, times_after(run, np.arange(rows) / rate - lead))

    @property
    def nearest(self) -> Int[np.ndarray, " row"]:
        """The run's row for each of the grid's; -1 in a gap."""
        rows = np.arange(len(self.time))
        nearest = np.searchsorted((self.at[1:] + self.at[:-1]) / 2, rows)
        reach = max(0.5, np.median(np.diff(self.at)) / 1.5)
        return np.where(abs(self.at[nearest] - rows) <= reach, nearest, -1)

    def carrying(self, run: Series, values: Float[np.ndarray, "row channel"]) -> Series:
        """The run with these values, and its times and labels on the grid."""
        labels, nearest = run.labels, self.nearest
        if labels is not None:
            labels = np.where(nearest < 0, -1, np.asarray(labels)[nearest])
        return replace(run, values=values, time=self.time, labels=labels, known=self._known(run))

    def _known(self, run: Series) -> tuple[Stretch, ...]:
        """A single row stays one, and a stretch keeps a row unless the one before has taken it."""
        edges = np.ceil((self.at[1:] + self.at[:-1]) / 2).astype(np.int64)
        edges = np.concatenate([[0], edges, [len(self.time)]])
        moved, free = [], 0
        for stretch in run.known:
            start, end = int(edges[stretch.start]), int(edges[stretch.end])
            if stretch.end - stretch.start == 1:
                start = end = min(round(self.at[stretch.start]), len(self.time) - 1)
            start, end = max(start, free), min(max(end, start + 1), len(self.time))
            if start < end:
                moved.append(stretch._replace(start=start, end=end))
                free = end
        return tuple(moved)


def needs_rate(where: str, user: str) -> SeamlineError:
    return SeamlineError(
        f"{where} has no time in seconds, which {user} needs. Set data.rate to its rows a second."
    )


def with_rate(run: Series, settings: Settings, where: str, notes: Notes) -> Series:
    """With seconds, where the run has no clock or counts frames. A lost frame is a missing row."""
    assert settings.rate
    rate, time, own = settings.rate, np.asarray(run.time), rate_of(run)
    is_given = not settings.is_remembered("rate")
    counts = is_given and own == 1 and time.dtype.kind in "iu" and run._seconds is None
    if run.time is not None and run._seconds != COUNTED and not counts:
        if is_given and own and differ(own, rate):
            notes.add(where, f"kept its own time, at {spelt(own)}, in place of data.rate.")
        return run
    if not is_given:
        said = f"has no time in seconds, so took the model's {rate:g} frames a second"
        notes.add(where, f"{said}. If that is wrong, set data.rate.")
    if run.time is None:
        return replace(run, time=np.arange(len(run)) / rate, _seconds=1.0)
    timed, steps = replace(run, time=time / rate, _seconds=1.0), np.diff(time)
    if (steps <= 0).any() or not (steps > steps.min()).any() or settings.resample:
        return timed
    grid = Grid.of(timed, rate / steps.min(), run.values.shape[1], settings, where)
    return _moved(timed, grid, as_they_are=[*run.columns, *run.input_columns])


def resampled(run: Series, rate: float, settings: Settings, where: str, notes: Notes) -> Series:
    if np.asarray(run.time).dtype.kind in "iuf" and run._seconds is None:
        notes.add(where, "took the time for seconds. If it is not, give its unit, as 'time (ms)'.")
    width = run.values.shape[1]
    in_turn = width > 1 and bool((~np.isnan(run.values)).mean(0).max() < _IN_TURN)
    return _moved(run, Grid.of(run, rate, width, settings, where, spread=not in_turn), in_turn)


def at_rate(runs: Sequence[Series], rate: float | None, quietly: bool = False) -> Sequence[Series]:
    """The runs as a model of this rate needs them. Those that have it stay the same objects."""
    notes = Notes()
    if any(_factor(run, rate, notes) for run in runs):
        runs = map_runs(runs, lambda run: _stretched(run, _factor(run, rate, notes)))
    if not quietly:
        notes.say()
    return runs


def _factor(run: Series, rate: float | None, notes: Notes) -> float | None:
    """How many rows the model needs for each of the run's, unless that is one."""
    own = rate and run._read_with.get("resample") is not False and rate_of(run)
    if not (rate and own and differ(own, rate)):
        return None
    said = f"has {spelt(own)}, and the model has {spelt(rate)}"
    if is_another_unit(own, rate):
        remedy = f"Check the unit of its time; if that is right, set data.resample={rate:.6g}."
        notes.add(run.name, f"{said}, but its rows are taken as they are. {remedy}", "unit")
        return None
    kept = "Results are in its own rows; data.resample=false takes those as they are."
    notes.add(run.name, f"{said}, so it is resampled for the model. {kept}", "rate")
    return rate / own


def _stretched(run: Series, factor: float | None) -> Series:
    """Models take rows as evenly spaced, and so does this: a gap in time makes no rows."""
    if factor is None:
        return run
    at, seconds = np.linspace(0, max(1, round((len(run) - 1) * factor)), len(run)), elapsed(run)
    assert seconds is not None
    moved = _moved(run, Grid(at, times_after(run, np.interp(np.arange(at[-1] + 1), at, seconds))))
    whole = ~(run.values > np.floor(run.values)).any(0)  # counts must stay counts
    return replace(moved, values=np.where(whole, np.rint(moved.values), moved.values))


def common_rate(runs: Sequence[Series]) -> float | None:
    """That of the median run, if most have one."""
    rates = sorted(rate for run in runs if (rate := rate_of(run)))
    return rates[(len(rates) - 1) // 2] if 2 * len(rates) > len(runs) else None


def _spread(at: Float[np.ndarray, " old"]) -> Float[np.ndarray, " old"]:
    """Rows that share a tick of a coarse clock, evenly over that tick."""
    ticks, firsts, counts = np.unique(at, return_index=True, return_counts=True)
    if len(ticks) in (1, len(at)):
        return at
    lasts = np.append(np.diff(ticks), np.inf).clip(max=np.median(np.diff(ticks)))
    return at + (np.arange(len(at)) - firsts.repeat(counts)) * (lasts / counts).repeat(counts)


def _moved(
    run: Series, grid: Grid, in_turn: bool = False, as_they_are: Collection[str] = ()
) -> Series:
    """Categories and the columns `as_they_are` take the nearest row's value."""
    rows, nearest = len(grid.time), grid.nearest

    def columns(values: np.ndarray, names: list[str]) -> Float[np.ndarray, "row column"]:
        moved = np.empty((rows, len(names)), values.dtype)
        for at, name in enumerate(names):
            if name in run.categories or name in as_they_are:
                moved[:, at] = np.where(nearest < 0, np.nan, values[nearest, at])
            else:
                moved[:, at] = on_grid(grid.at, values[:, at], rows, in_turn)
        return moved

    inputs = None if run.inputs is None else columns(run.inputs, run.input_columns)
    return replace(grid.carrying(run, columns(run.values, run.columns)), inputs=inputs)
