"""Log power in bands, worked out a block at a time, so that the samples need not fit in memory."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from seamline.data.arrays import check_rows
from seamline.data.notes import Notes
from seamline.data.rates import spelt
from seamline.data.series import Series
from seamline.data.settings import Column, Settings
from seamline.words import counted

#: The bands of sound, unless `spectrum` says otherwise.
USUAL_BANDS = 16
# Bands are evenly spaced up to this fraction of the highest frequency, and in ratios above it.
# For sound that is close to the mel scale, and it suits slower signals as well.
_KNEE = 1 / 20
# Rows come at the highest of these rates, times a power of ten, that their windows can resolve.
_RATES, _MOST_RATE = (5, 2, 1), 200
_BLOCK_SAMPLES = 1 << 21
# Digital silence counts as 120 dB below the loudest cell.
_FLOOR = 1e-12
_BAND = re.compile(r"(.+) [\d.]+ Hz")


@dataclass(frozen=True)
class Track:
    """Channels that are sampled together, evenly."""

    names: list[str]
    rate: float
    samples: int
    #: From a first sample and an end to those samples.
    read: Callable[[int, int], Float[np.ndarray, "sample channel"]]
    #: In seconds after the recording's.
    start: float = 0.0


def sources(columns: Sequence[Column] | None) -> list[Column] | None:
    """The channels that these are bands of; None unless they all are bands."""
    bands = [_BAND.fullmatch(str(name)) for name in columns or []]
    return list(dict.fromkeys(it[1] for it in bands if it)) if bands and all(bands) else None


def banded(tracks: Sequence[Track], settings: Settings, where: str, notes: Notes) -> Series:
    """In decibels. Row i covers the time from i to i + 1 steps.

    The bands reach up to half the sampling rate: that of the file which a model or a read began
    with, so that all have the same channels.
    """
    assert settings.spectrum
    count, earlier = settings.spectrum, settings.remembered.get("tops", {})
    tops = [earlier.get(track.names[0], track.rate / 2) for track in tracks]
    shares = _KNEE * np.expm1(np.linspace(0, np.log1p(1 / _KNEE), count + 2))
    rate = settings.resample or _usual_rate(2 * max(tops) * shares[1])
    rows = round(max(track.start + track.samples / track.rate for track in tracks) * rate)
    width = count * sum(len(track.names) for track in tracks)
    settings.check_size(where, rows=rows, channels=width, size=4 * rows * width)
    check_rows(rows, f"{where}, at {spelt(rate)},")
    names, blocks, by_name = [], [], dict[str, float]()
    for track, top in zip(tracks, tops, strict=True):
        centres = [np.format_float_positional(it, 4, False, False, "-") for it in top * shares]
        names += [f"{name} {centre} Hz" for name in track.names for centre in centres[1:-1]]
        blocks.append(_decibels(track, top * shares, rate, rows))
        by_name |= dict.fromkeys(track.names, float(top))
    said = f"read as log power in {counted(count, 'band')} up to {max(tops):,g} Hz, {spelt(rate)}"
    if not settings.is_remembered("spectrum"):
        keys = "data.spectrum sets the bands, or 0 keeps the samples; data.resample sets the rate."
        notes.add(where, f"{said}. {keys}")
    read_with = {"spectrum": count, "resample": float(rate), "tops": by_name}
    values = np.hstack(blocks) if blocks[1:] else blocks[0]
    return Series(values, where, names, np.arange(rows) / rate, _seconds=1.0, _read_with=read_with)


def _usual_rate(most: float) -> float:
    power = 10.0 ** math.floor(math.log10(most := min(most, _MOST_RATE)))
    return next(rate * power for rate in _RATES if rate * power <= most * 1.001)


def _decibels(
    track: Track, edges: Float[np.ndarray, " edge"], rate: float, rows: int
) -> Float[np.ndarray, "row band"]:
    """Welch's mean over each row, of windows that are just long enough for the narrowest band."""
    from scipy.fft import next_fast_len, rfft

    hop, width = track.rate / rate, max(4, round(track.rate / edges[1]))
    each, size = math.ceil(2 * hop / width), next_fast_len(width, real=True)
    window = np.hanning(width + 2)[1:-1].astype(np.float32)
    weights = _triangles(np.fft.rfftfreq(size, 1 / track.rate), edges, track.rate / 2)
    weights = (weights / (each * track.rate * np.square(window).sum())).astype(np.float32)
    power = np.zeros((rows, len(track.names), len(edges) - 2), np.float32)
    block = max(1, _BLOCK_SAMPLES // (width * len(track.names)))
    for first in range(0, rows * each, block):
        frame = np.arange(first, min(first + block, rows * each))
        starts = np.rint((frame + 0.5) * hop / each - width / 2 - track.start * track.rate)
        # A window at an end moves inwards, since padding would look like a change.
        starts = starts.astype(np.int64).clip(0, max(0, track.samples - width))
        samples = track.read(int(starts[0]), min(int(starts[-1]) + width, track.samples))
        lacking = starts[-1] - starts[0] + width - len(samples)
        samples = np.pad(samples, ((0, lacking), (0, 0)), constant_values=np.nan)
        frames = np.lib.stride_tricks.sliding_window_view(samples, width, 0)[starts - starts[0]]
        frames = (frames - frames.mean(2, keepdims=True)).astype(np.float32, copy=False) * window
        in_bands = np.square(abs(rfft(frames, size))).reshape(-1, len(weights)) @ weights
        row, firsts = np.unique(frame // each, return_index=True)
        power[row] += np.add.reduceat(in_bands.reshape(len(frame), -1, power.shape[2]), firsts)
    power += _FLOOR * np.fmax.reduce(power, (0, 2), keepdims=True) + np.finfo(np.float32).tiny
    np.log10(power, out=power)
    power *= 10
    return power.reshape(rows, -1)


def _triangles(
    frequencies: Float[np.ndarray, " bin"], edges: Float[np.ndarray, " edge"], highest: float
) -> Float[np.ndarray, "bin band"]:
    """Each band's weights, which sum to 1. One that is centred above `highest` is NaN."""
    peaks = np.eye(len(edges))[1:-1]
    weights = np.stack([np.interp(frequencies, edges, peak) for peak in peaks], 1)
    return weights / np.where(edges[1:-1] < highest, weights.sum(0), np.nan)
