"""`rate`, `spectrum` and `resample`, applied in that order to a series that has been read."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from seamline.data.names import look_up
from seamline.data.notes import Notes
from seamline.data.rates import elapsed, rate_of, times_after
from seamline.data.resampling import Grid, needs_rate, resampled, with_rate
from seamline.data.series import Series
from seamline.data.settings import Settings
from seamline.data.sources import SOUND, suffix
from seamline.data.spectrum import USUAL_BANDS, Track, banded, sources
from seamline.errors import SeamlineError


def settings_for(item: Any, settings: Settings) -> Settings:
    """Those under which one file or object is read, before its channels become any bands."""
    applied = item._read_with if isinstance(item, Series) else {}
    settings = settings.with_remembered(applied)
    if settings.spectrum is None and isinstance(item, Path) and suffix(item) in SOUND:
        settings = replace(settings, spectrum=USUAL_BANDS)
    if not settings.spectrum:
        return settings
    channels = sources(settings.columns)
    if "tops" in applied or (channels and _has(item, settings)):
        return replace(settings, spectrum=None)
    return replace(settings, columns=channels) if channels else settings


def _has(item: Any, settings: Settings) -> bool:
    """Whether a frame or an array holds the very bands that are asked for."""
    assert settings.columns
    if hasattr(item, "columns"):
        return look_up(settings.columns[0], list(map(str, item.columns))) is not None
    return getattr(item, "ndim", 0) > 1 and item.shape[-1] == len(settings.columns)


def with_bands_of(run: Series, settings: Settings) -> Settings:
    """So that the other files of a read get the bands of its first."""
    if "tops" in settings.remembered:
        return settings
    remembered = {**settings.remembered, "tops": run._read_with["tops"]}
    return replace(settings, resample=run._read_with["resample"], remembered=remembered)


def timed(run: Series, settings: Settings, rate: float | None, where: str, notes: Notes) -> Series:
    """`rate` is that which its file states. What has been done already is not done again."""
    if rate and run.time is None and settings.time is not False:
        run = replace(run, time=np.arange(len(run)) / rate, _seconds=1.0)
    if settings.rate:
        run = with_rate(run, settings, where, notes)
    if settings.spectrum and "tops" not in run._read_with:
        run = _in_bands(run, settings, where, notes)
    is_due = settings.resample and run._read_with.get("resample") != settings.resample
    if is_due and (elapsed(run) is not None or not settings.is_remembered("resample")):
        run = resampled(run, float(settings.resample or 0), settings, where, notes)
    read_with = {**run._read_with, **settings.to_remember()}
    return run if read_with == run._read_with else replace(run, _read_with=read_with)


def _in_bands(run: Series, settings: Settings, where: str, notes: Notes) -> Series:
    if (rate := rate_of(run)) is None:
        if elapsed(run) is None:
            raise needs_rate(where, "data.spectrum")
        raise SeamlineError(
            f"{where} is not evenly sampled, as data.spectrum needs. Read it with data.resample "
            "first, or set data.time=false and data.rate."
        )
    if run.categories or run.inputs is not None:
        raise SeamlineError(
            f"{where}: data.spectrum takes no categories or inputs. Leave them out."
        )
    even = resampled(run, rate, settings, where, notes)  # which leaves its gaps missing
    track = Track(even.columns, rate, len(even), lambda first, end: even.values[first:end])
    bands = banded([track], settings, where, notes)
    at = np.arange(len(even)) * bands._read_with["resample"] / rate - 0.5
    moved = Grid(at, times_after(even, np.asarray(bands.time))).carrying(even, bands.values)
    return replace(moved, columns=bands.columns, _read_with=bands._read_with)
