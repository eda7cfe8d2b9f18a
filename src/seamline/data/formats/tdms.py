"""LabVIEW's TDMS, through npTDMS."""

from functools import partial
from typing import IO, Any

import numpy as np
from jaxtyping import Float

from seamline.data.formats import Stored
from seamline.data.formats.tracks import series_of
from seamline.data.formats.variables import Variable, chosen, one_of
from seamline.data.names import look_up
from seamline.data.notes import Notes
from seamline.data.series import Series
from seamline.data.settings import Settings
from seamline.data.spectrum import Track
from seamline.errors import import_extra
from seamline.words import counted


def read(file: IO[bytes], where: str, settings: Settings, notes: Notes) -> Series | Stored:
    """One group. Waveforms have a clock; other channels are the columns of a table."""
    with import_extra("nptdms", "instruments", where).TdmsFile.open(file) as tdms:
        groups = {
            group.name: filled
            for group in tdms.groups()
            if (filled := [channel for channel in group.channels() if len(channel) > 1])
        }
        about = {name: counted(len(channels), "channel") for name, channels in groups.items()}
        wanted = (settings.columns or [0])[0]
        having = [
            name
            for name, channels in groups.items()
            if isinstance(wanted, str) and look_up(wanted, [it.name for it in channels]) is not None
        ]
        channels = groups[one_of(about, having, "group", where, settings)]
        numeric = [channel for channel in channels if channel.dtype.kind in "biuf"]
        if numeric and all(map(_is_waveform, numeric)):
            starts = _starts(numeric)
            tracks = [
                Track([it.name], _rate(it), len(it), partial(_samples, it), start)
                for it, start in zip(numeric, starts, strict=True)
            ]
            return series_of(tracks, where, settings, notes)
        columns = [Variable(it.name, (len(it),), it.read_data) for it in channels]
        return chosen(columns, {}, where, settings.without("sheet"), notes)


def _is_waveform(channel: Any) -> bool:
    """LabVIEW gives plain arrays an increment of 1, and no start."""
    own = channel.properties
    step, start = own.get("wf_increment", 0), own.get("wf_start_time", np.datetime64("1904"))
    return bool(step > 0 and (step != 1 or start > np.datetime64("1905")))


def _rate(channel: Any) -> float:
    return float(f"{1 / channel.properties['wf_increment']:.12g}")


def _starts(channels: list[Any]) -> list[float]:
    """In seconds. Dates count only if every channel has one."""
    offsets = np.array([it.properties.get("wf_start_offset", 0.0) for it in channels])
    dates = np.array([it.properties.get("wf_start_time") for it in channels], "M8[us]")
    if (dates > np.datetime64("1905")).all():
        offsets = offsets + (dates - dates[0]) / np.timedelta64(1, "s")
    return list(offsets.tolist())


def _samples(channel: Any, first: int, end: int) -> Float[np.ndarray, "sample 1"]:
    return channel.read_data(first, end - first).astype(np.float64)[:, None]
