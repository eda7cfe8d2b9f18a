"""A vocabulary of shapes: the windows of the data, projected and clustered in each view."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from seamline.model.scaling import Run
from seamline.model.windows import MOST_WINDOWS, Windows

# Widths double, and stretch by up to 32 to reach about one cycle. The widest window fits
# into a run this often, so that it has look-alikes.
_WIDTHS, _MOST_DOUBLINGS, WINDOWS_A_RUN = (4, 8, 16, 32, 64), 5, 12
# Windows to a codeword, for each codebook of a view. All of them vote; the model keeps one.
_CROWDING = (3, 4, 6, 12, 24)
# Budgets: windows counted as distinct, and numbers in all windows.
_MOST_DISTINCT, _WINDOW_NUMBERS = 8192, 30_000_000
# The coarsest codebook, which is all that pays beside a true regression.
_FEW_CODEWORDS = 48

_IN_CACHE = 200_000


@dataclass(frozen=True)
class Codebook:
    """One clustering of each view. `spread` is a window's mean squared error under it."""

    centres: Float[Tensor, "view codeword state"]
    codewords: Int[np.ndarray, "view window"]
    spread: Float[Tensor, " view"]

    @staticmethod
    def of(
        states: Float[Tensor, "view window state"], count: int, rng: np.random.Generator
    ) -> "Codebook":
        found = [_cluster(view, count, rng) for view in states]
        centres, codewords = (torch.stack(each) for each in zip(*found, strict=True))
        nearest = centres[torch.arange(len(centres))[:, None], codewords]
        return Codebook(centres, codewords.numpy(), (states - nearest).square().mean((1, 2)))


@dataclass(frozen=True)
class Vocabulary:
    """`rows` counts through all runs as if they were laid end to end."""

    windows: Windows
    rows: Int[np.ndarray, " window"]
    codebooks: list[Codebook]
    #: A few dozen codewords, for a model in which the windows have little say.
    outline: Codebook
    mean: Float[Tensor, "view point"]
    axes: Float[Tensor, "view point state"]
    #: A window's mean squared distance from the plane of the projection.
    residual: Float[Tensor, " view"]

    @staticmethod
    def of(runs: Sequence[Run], state: int, rng: np.random.Generator) -> "Vocabulary":
        windows = Windows(runs[0].values.shape[1], _widths(runs))
        rows, views = _sample(runs, windows, rng)
        mean = views.mean(1)
        views = views - mean[:, None]
        variances, axes = torch.linalg.eigh((views.mT @ views).double() / views.shape[1])
        axes = axes[:, :, -state:].float()
        residual = variances[:, :-state].sum(1).float() / max(1, windows.view_size - state)
        states = views @ axes
        # Windows that are stretched in time overlap more, so fewer of them are distinct.
        stretch = windows.widths[0] // _WIDTHS[0]
        distinct = min(states.shape[1], sum(map(len, runs)) // stretch, _MOST_DISTINCT)
        books = [Codebook.of(states, max(2, distinct // crowding), rng) for crowding in _CROWDING]
        outline = Codebook.of(states, min(books[-1].centres.shape[1], _FEW_CODEWORDS), rng)
        return Vocabulary(windows, rows, books, outline, mean, axes, residual)


def _widths(runs: Sequence[Run]) -> tuple[int, ...]:
    """Doubling widths that reach about one cycle of the data, and that a run holds many of."""
    length = int(np.median([len(run) for run in runs]))
    doublings = np.round(np.log2(4 * _quarter_cycle(runs, length) / _WIDTHS[-1]))
    stretch = 2 ** int(np.clip(doublings, 0, _MOST_DOUBLINGS))
    widths = [width * stretch for width in _WIDTHS]
    while widths[-1] > length / WINDOWS_A_RUN and widths[0] > _WIDTHS[0]:
        widths = [width // 2 for width in widths]
    return tuple(width for width in widths if width <= max(length / WINDOWS_A_RUN, _WIDTHS[0]))


def _quarter_cycle(runs: Sequence[Run], length: int) -> float:
    """The usual lag at which a short stretch's autocorrelation first falls below zero."""
    size = int(np.clip(length // WINDOWS_A_RUN, 4, 4096))
    pieces = [
        run.values.unfold(0, size, max(size, len(run) // WINDOWS_A_RUN))
        for run in runs
        if len(run) >= size
    ]
    if not pieces:
        return 1.0
    stretches = torch.cat(pieces).flatten(0, 1)
    spectrum = torch.fft.rfft(stretches - stretches.mean(1, keepdim=True), 2 * size)
    autocovariance = torch.fft.irfft(spectrum.abs().square())[:, :size]
    return max(1.0, float((autocovariance <= 0).float().argmax(1).median()))


def _sample(
    runs: Sequence[Run], windows: Windows, rng: np.random.Generator
) -> tuple[Int[np.ndarray, " window"], Float[Tensor, "view window point"]]:
    """Every window, or evenly many; jittered, lest the stride keep time with a cycle."""
    budget = min(MOST_WINDOWS, _WINDOW_NUMBERS // windows.observed)
    stride = max(1.0, sum(len(run) for run in runs) / budget)
    all_rows, views, offset = [], [], 0
    for run in runs:
        # Rounding can put the last mark at the very end.
        marks = np.union1d(np.arange(0, len(run), stride).astype(np.int64), len(run))
        rows = torch.from_numpy(rng.integers(marks[:-1], marks[1:]))
        for part in rows.split(2048):
            given = windows(run, part)
            all_rows.append(part[given.latent[0]].numpy() + offset)
            views.append(windows.views_of(given.values[given.latent]))
        offset += len(run)
    if not sum(len(rows) for rows in all_rows):  # too much is missing for any window to count
        views.append(torch.zeros(1, windows.views, windows.view_size))
    return np.concatenate(all_rows), torch.cat(views).transpose(0, 1)


def _cluster(
    states: Float[Tensor, "window state"], count: int, rng: np.random.Generator
) -> tuple[Float[Tensor, "codeword state"], Int[Tensor, " window"]]:
    """Two rounds of k-means. Rough codebooks differ, and their vote is the better for it."""
    centres = states[rng.choice(len(states), count, replace=count > len(states))]
    for _ in range(2):
        lengths, parts = -centres.square().sum(1) / 2, states.split(_IN_CACHE // count)
        nearest = [torch.addmm(lengths, part, centres.T).numpy().argmax(1) for part in parts]
        codewords = torch.from_numpy(np.concatenate(nearest))
        sizes = torch.bincount(codewords, minlength=count)[:, None]
        sums = torch.zeros_like(centres).index_add_(0, codewords, states)
        centres = torch.where(sizes > 0, sums / sizes.clamp(min=1), centres)
    return centres, codewords
