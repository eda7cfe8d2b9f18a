"""LabVIEW's measurement files, through lvm_read."""

from dataclasses import replace
from typing import IO

import lvm_read
import numpy as np
import pandas as pd

from seamline.data.decode import to_utf8
from seamline.data.formats import Stored
from seamline.data.formats.tracks import series_of
from seamline.data.notes import Notes
from seamline.data.series import Series
from seamline.data.settings import Settings
from seamline.data.spectrum import Track
from seamline.errors import SeamlineError
from seamline.words import counted

_TIME = "X_Value"


def read(file: IO[bytes], where: str, settings: Settings, notes: Notes) -> Series | Stored:
    """Its segments end to end. The time is the column of X values, or else their spacing."""
    text = to_utf8(file.read(), where, settings, notes).decode()
    settings.check_size(where, rows=text.count("\n") - 1000)
    # Not its `read`, which unpickles any cache that lies beside the file.
    lvm = lvm_read.read_str(text)
    segments = [lvm[at] for at in range(lvm["Segments"]) if len(lvm[at].get("data", ()))]
    headers = {tuple(segment["Channel names"]) for segment in segments}
    if len(headers) != 1:
        fault = "segments with unlike channels" if headers else "no samples"
        raise SeamlineError(f"{where} holds {fault}. Export one set of channels a file.")
    if segments[1:]:
        notes.add(where, f"joined {counted(len(segments), 'segment')}, end to end.", "segments")
    header = [name for name in headers.pop() if name != "Comment"]
    data = np.concatenate([segment["data"][:, : len(header)] for segment in segments])
    kept = [at for at, name in enumerate(header) if name != _TIME]
    names, values = [header[at] for at in kept], data[:, kept]
    if header[0] == _TIME and (np.diff(data[:, 0]) > 0).all():
        frame = pd.DataFrame(np.column_stack([data[:, 0], values]), columns=["time (s)", *names])
        time = "time (s)" if settings.time in (None, _TIME) else settings.time
        return Stored(frame, replace(settings, time=time))
    steps = {step for step in segments[0].get("Delta_X", []) if step > 0}
    if len(steps) != 1:
        raise SeamlineError(
            f"{where} has no one Delta_X for all channels. Export those of one rate."
        )
    track = Track(names, 1 / steps.pop(), len(values), lambda first, end: values[first:end])
    return series_of([track], where, settings, notes)
