"""From the evenly sampled channels of a recording to one series, with its time in seconds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from seamline.data.arrays import check_rows
from seamline.data.formats import Stored
from seamline.data.grid import on_grid
from seamline.data.names import column_names, find, unnamed
from seamline.data.notes import Notes
from seamline.data.rates import spelt
from seamline.data.series import Series
from seamline.data.settings import Settings
from seamline.data.spectrum import Track, banded
from seamline.errors import SeamlineError
from seamline.words import listing

_TIME = "time (s)"


def series_of(
    tracks: Sequence[Track], where: str, settings: Settings, notes: Notes
) -> Series | Stored:
    """In bands, or on the grid of `resample`, or else on that of the fastest channel."""
    tracks = _wanted([track for track in tracks if track.samples], where, settings)
    names, origin = [name for it in tracks for name in it.names], min(it.start for it in tracks)
    tracks = [replace(track, start=track.start - origin) for track in tracks]
    samples = sum(track.samples * len(track.names) for track in tracks)
    settings.check_size(where, channels=len(names), size=4 * samples)
    if settings.spectrum and not settings.has_roles:
        return banded(tracks, settings, where, notes)
    # A column of labels must not be filtered, so such a recording is resampled as a table.
    asked = None if settings.has_roles else settings.resample
    rate = asked or max(track.rate for track in tracks)
    rows = round(max(track.start + track.samples / track.rate for track in tracks) * rate)
    longest = max(rows, *(track.samples for track in tracks))
    settings.check_size(where, rows=longest, size=4 * rows * len(names))
    check_rows(rows, where)
    columns: list[np.ndarray] = []
    for track in tracks:
        values = track.read(0, track.samples)
        if (track.rate, track.start, len(values)) == (rate, 0, rows):
            columns += list(values.T)
            continue
        at = (track.start + np.arange(len(values)) / track.rate) * rate
        columns += [on_grid(at, column, rows) for column in values.T]
    by_rate: dict[float, list[str]] = {}
    for track in tracks:
        by_rate.setdefault(track.rate, []).extend(track.names)
    if len(by_rate) > 1:
        each = "; ".join(f"{listing(own)} at {hertz:,g} Hz" for hertz, own in by_rate.items())
        said = f"put channels of unlike rates on one grid, with {spelt(rate)}: {each}"
        notes.add(where, f"{said}. data.resample sets the grid.", "rates")
    read_with, time = {"resample": asked} if asked else {}, np.arange(rows) / rate
    if settings.has_roles:
        frame = pd.DataFrame(dict(zip(names, columns, strict=True)) | {_TIME: time})
        return Stored(
            frame, replace(settings, time=_TIME if settings.time is None else settings.time)
        )
    return Series(np.column_stack(columns), where, names, time, _seconds=1.0, _read_with=read_with)


def _wanted(tracks: list[Track], where: str, settings: Settings) -> list[Track]:
    """Under unique names, and without the channels that the settings leave out."""
    if not tracks:
        raise SeamlineError(f"{where} holds no samples. Check the export, or leave this file out.")
    names = column_names([name for track in tracks for name in track.names])
    wanted = [*(settings.columns or []), *(settings.inputs or [])]
    # Positions count all the channels, so those are left for later.
    by_name = all(isinstance(name, str) for name in wanted) and not unnamed(wanted)
    kept = set(range(len(names)))
    if settings.columns and not settings.has_roles and (by_name or settings.spectrum):
        kept = set(find(wanted, names, where))
    chosen, first = [], 0
    for track in tracks:
        if own := [at for at in range(len(track.names)) if first + at in kept]:
            chosen.append(_part(track, own, [names[first + at] for at in own]))
        first += len(track.names)
    return chosen


def _part(track: Track, positions: list[int], names: list[str]) -> Track:
    if len(positions) == len(track.names):
        return replace(track, names=names)
    return replace(track, names=names, read=lambda *span: track.read(*span)[:, positions])
