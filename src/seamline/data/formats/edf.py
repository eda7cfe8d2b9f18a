"""EDF and BDF, through edfio."""

import re
import warnings
from functools import lru_cache, partial
from typing import IO, Any

import numpy as np
from jaxtyping import Float, Int

from seamline.data.formats import Stored
from seamline.data.formats.tracks import series_of
from seamline.data.notes import Notes
from seamline.data.series import Series
from seamline.data.settings import Settings
from seamline.data.spectrum import Track
from seamline.errors import filters_lock, import_extra
from seamline.words import first_line


def read(file: IO[bytes], where: str, settings: Settings, notes: Notes) -> Series | Stored:
    edfio, data = import_extra("edfio", "instruments", where), file.read()
    with filters_lock, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        opener = edfio.read_bdf if data.startswith(b"\xff") else edfio.read_edf
        edf = opener(data, header_encoding="latin-1")
    if caught:  # as for a recording that was cut short
        notes.add(where, f"{first_line(Warning(caught[0].message))}.")
    records = np.arange(edf.num_data_records) if not edf.signals else _records(edf)
    span = int(records[-1]) + 1 if len(records) else 0

    @lru_cache(maxsize=1)
    def whole(at: int) -> Float[np.ndarray, "sample 1"]:
        signal = edf.signals[at]
        values = np.full((span, signal.samples_per_data_record), np.nan, np.float32)
        values[records] = signal.data.reshape(len(records), -1)
        return values.reshape(-1, 1)

    def samples(at: int, first: int, end: int) -> Float[np.ndarray, "sample 1"]:
        return whole(at)[first:end]

    tracks = [
        Track(
            [it.label],
            it.sampling_frequency,
            span * it.samples_per_data_record,
            partial(samples, at),
        )
        for at, it in enumerate(edf.signals)
    ]
    return series_of(tracks, where, settings, notes)


def _records(edf: Any) -> Int[np.ndarray, " record"]:
    """The place of each record in time. EDF+ may pause between them."""
    if not edf.num_data_records or edf.is_continuous:
        return np.arange(edf.num_data_records)
    # edfio tells whether there are pauses, but has no public word of where.
    stamps = edf._timekeeping_signal.digital.reshape(edf.num_data_records, -1)
    onsets = np.array([float(re.split(rb"[\x14\x15]", it.tobytes())[0]) for it in stamps])
    return np.rint((onsets - onsets[0]) / edf.data_record_duration).astype(np.int64)
