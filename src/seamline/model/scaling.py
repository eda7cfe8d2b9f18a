"""From a user's units to the networks' own, by a map that is learned once and stored."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from seamline.data import gaps
from seamline.data.noise import SpikeRule, noise_std

# Checkpoints store only each channel's height, so these are part of their format. The deviations
# are 3.5 upper quartiles of the moves nearby, and a hair more, so that a tie is no spike.
SPIKES, NEARBY_DEVIATIONS = SpikeRule(median_rows=5, nearby_moves=24, mirror=False), 5.705001
_SAMPLED_ROWS = 200_000
_BASELINE_SHARE, _LEAST_LOG_RANGE = 0.1, 0.2
_LIKE_SPREADS = np.log(2)
# Far enough out to tell any regime apart, near enough that squares stay finite in float32.
FARTHEST = 1e6

EachRun = Literal["centred", "standardised"]


@dataclass(frozen=True)
class Run:
    """A scaled series. Cells that are not `seen` hold an interpolation, for use as input only."""

    values: Float[Tensor, "time channel"]
    seen: Bool[Tensor, "time channel"]
    inputs: Float[Tensor, "time covariate"] | None = None
    #: What was subtracted from each channel, and what it was then divided by.
    units: Float[np.ndarray, "2 channel"] | None = field(default=None, kw_only=True)

    def beside(self, covariates: Float[np.ndarray, "time covariate"]) -> "Run":
        """With these as its inputs. A row that lacks one of them is not seen."""
        if not covariates.shape[1]:
            return self
        filled = gaps.filled(covariates)
        whole = torch.from_numpy(~np.isnan(covariates).any(axis=1, keepdims=True))
        inputs = torch.from_numpy(filled.clip(-FARTHEST, FARTHEST)).float()
        return replace(self, seen=self.seen & whole, inputs=inputs)

    def in_units(
        self, cells: Float[np.ndarray, "*row channel"]
    ) -> Float[np.ndarray, "*row channel"]:
        """Scaled cells of this run, changed in place to the user's units."""
        assert self.units is not None
        cells *= self.units[1]
        cells += self.units[0]
        return cells

    def __getitem__(self, rows: slice | Int[np.ndarray, " row"]) -> "Run":
        inputs = None if self.inputs is None else self.inputs[rows]
        return replace(self, values=self.values[rows], seen=self.seen[rows], inputs=inputs)

    def __len__(self) -> int:
        return len(self.values)


class Scaling(nn.Module):
    """Standardises each channel, and treats wild outliers as missing.

    If some channel `drifts` from run to run, the runs are on no common scale, and each is
    standardised on its own. Its mean and scale are kept near those of training, so that a run
    unlike them still stands out.
    """

    centre: Float[Tensor, " channel"]
    scale: Float[Tensor, " channel"]
    spike_height: Float[Tensor, " channel"]
    drifts: Bool[Tensor, " channel"]
    #: For drifting runs: the bounds of a run's mean and of its log scale, and how far its mean
    #: usually lies above its first `baseline_rows` rows.
    bounds: Float[Tensor, "channel 2 2"]
    rise: Float[Tensor, " channel"]
    baseline_rows: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(channels, dtype=torch.float64))
        self.register_buffer("scale", torch.ones_like(self.centre))
        self.register_buffer("spike_height", torch.full_like(self.centre, torch.inf))
        self.register_buffer("drifts", torch.zeros(channels, dtype=torch.bool))
        self.register_buffer("bounds", torch.zeros(channels, 2, 2, dtype=torch.float64))
        self.register_buffer("rise", torch.zeros_like(self.centre))
        self.register_buffer("baseline_rows", torch.tensor(1))

    @property
    def usual_rows(self) -> int:
        """About the median length of the training runs."""
        return round((int(self.baseline_rows) + 0.5) / _BASELINE_SHARE)

    def between_runs(self) -> Float[np.ndarray, "2 channel"]:
        """If runs drift: the range of their means, in usual deviations, and of their log scales."""
        means, log_stds = np.ptp(self.bounds.numpy(force=True), axis=2).T
        widths = np.stack([means / np.abs(self.scale.tolist()), log_stds])
        # Without the margins that `_learn_drift` gave them.
        return np.minimum(widths - 4 * np.array([[1], [_LEAST_LOG_RANGE]]), widths / 5).clip(0)

    def learn(
        self,
        runs: Sequence[Float[np.ndarray, "time channel"]],
        *,
        outliers: float | None,
        drift: bool,
        each_run: EachRun | None = None,
    ) -> None:
        """Fit the map. A spike is `outliers` noise deviations high.

        With `drift`, runs are standardised one by one if they turn out to need it. `each_run`
        says so outright, and whether that is their mean alone or their scale too.
        """
        self.baseline_rows.fill_(max(1, int(np.median([len(r) for r in runs]) * _BASELINE_SHARE)))
        stride = 1 + sum(len(run) for run in runs) // _SAMPLED_ROWS
        of_one_run = self.scale.clone()
        for channel in range(len(self.scale)):
            columns = [run[:, channel].astype(np.float64) for run in runs]
            columns = [column for column in columns if not np.isnan(column).all()]
            if not columns:
                continue
            if outliers is not None:
                self.spike_height[channel] = height = _spike_height(columns, outliers)
                for column in columns:
                    column[SPIKES.find(column, height, NEARBY_DEVIATIONS)] = np.nan
            columns = [column[~np.isnan(column)] for column in columns]
            centre, scale = _centre_and_scale(np.concatenate([each[::stride] for each in columns]))
            self.centre[channel], self.scale[channel] = centre, scale
            if each_run or (drift and len(columns) > 2):
                of_one_run[channel] = usual = self._learn_drift(channel, columns)
                self.drifts[channel] |= each_run is not None
                if each_run == "centred":
                    self.bounds[channel, 1] = np.log(usual)
        if self.drifts.any():
            self.scale.copy_(of_one_run.copysign(self.scale))

    def _learn_drift(self, channel: int, columns: list[Float[np.ndarray, " time"]]) -> float:
        """Returns the usual standard deviation within a run."""
        means, baselines = np.array([(each.mean(), self._baseline(each)) for each in columns]).T
        stds = np.maximum([each.std() for each in columns], 1e-3 * abs(float(self.scale[channel])))
        usual = float(np.median(stds))
        # Runs that begin and go on at levels further apart than the rows of one run are.
        self.drifts[channel] = bool(min(baselines.std(), means.std()) > 1.5 * usual)
        self.rise[channel] = float(np.median(means - baselines))
        for at, (each, least) in enumerate([(means, usual), (np.log(stds), _LEAST_LOG_RANGE)]):
            margin = 2 * max(np.ptp(each), least)
            self.bounds[channel, at] = torch.tensor([each.min() - margin, each.max() + margin])
        return usual

    def unplaced(self, from_first_row: bool) -> Bool[np.ndarray, " channel"]:
        """The channels that a fragment does without, as its place in its whole run is a guess.

        A run's first rows tell that place, unless the training runs differed much in spread.
        """
        drifts = self.drifts.numpy(force=True)
        unknown = drifts & (self.between_runs()[1] > _LIKE_SPREADS) if from_first_row else drifts
        return unknown & ~unknown.all()

    def forward(
        self,
        values: Float[np.ndarray, "time channel"],
        partial: bool = False,
        from_first_row: bool = False,
        every_cell: bool = False,
    ) -> Run:
        """With `every_cell`, neither a spike nor a channel is left out."""
        left_out = self.unplaced(from_first_row) & (partial and not every_cell)
        units = np.array(self.units(values, partial))
        scaled = np.zeros(values.shape, dtype=np.float32)
        seen = np.zeros(values.shape, dtype=bool)
        for channel, (offset, scale) in enumerate(units.T):
            if left_out[channel]:
                continue
            if every_cell:
                column = values[:, channel].astype(float)
            else:
                column = self._despiked(values, channel)
            seen[:, channel] = present = ~np.isnan(column)
            if present.any():
                column = (gaps.interpolated(column) - offset) / scale
                scaled[:, channel] = column.clip(-FARTHEST, FARTHEST)
        return Run(torch.from_numpy(scaled), torch.from_numpy(seen), units=units)

    def units(
        self, values: Float[np.ndarray, "time channel"], partial: bool
    ) -> tuple[Float[np.ndarray, " channel"], Float[np.ndarray, " channel"]]:
        """What is subtracted from each channel of this run, and what it is then divided by."""
        offsets, scales = np.array(self.centre.tolist()), np.array(self.scale.tolist())
        for channel in range(len(scales) if self.drifts.any() else 0):
            column = self._despiked(values, channel)
            if not len(column := column[~np.isnan(column)]):
                continue
            if not partial:
                means, log_stds = self.bounds[channel].tolist()
                offsets[channel] = np.clip(column.mean(), *means)
                scales[channel] = np.sign(scales[channel]) * np.clip(
                    column.std(), *np.exp(log_stds)
                )
            elif self.drifts[channel]:
                offsets[channel] = self._baseline(column) + float(self.rise[channel])
        return offsets, scales

    def spikes(self, values: Float[np.ndarray, "time channel"]) -> Int[np.ndarray, " spike"]:
        """The rows in which some value is treated as missing."""
        despiked = (self._despiked(values, channel) for channel in range(values.shape[1]))
        gone = [np.isnan(new) != np.isnan(old) for new, old in zip(despiked, values.T, strict=True)]
        return np.flatnonzero(np.any(gone, axis=0))

    def _despiked(
        self, values: Float[np.ndarray, "time all"], channel: int
    ) -> Float[np.ndarray, " time"]:
        column = values[:, channel].astype(np.float64)
        column[SPIKES.find(column, float(self.spike_height[channel]), NEARBY_DEVIATIONS)] = np.nan
        return column

    def _baseline(self, column: Float[np.ndarray, " row"]) -> float:
        return float(np.median(column[: int(self.baseline_rows)]))


def _centre_and_scale(values: Float[np.ndarray, " row"]) -> tuple[float, float]:
    size = np.abs(values).max() or 1.0  # divided out first, so that no power overflows
    centre = (values / size).mean()
    deviations = values / size - centre
    if np.ptp(values) == 0:
        return float(values[0]), float(size)
    # The sign follows the skew, so that even a negative factor leaves the scaled series as it was.
    return float(centre * size), float(np.copysign(deviations.std() * size, (deviations**3).sum()))


def _spike_height(columns: list[Float[np.ndarray, " time"]], outliers: float) -> float:
    """Infinite where there is no noise."""
    moves = np.concatenate([np.abs(np.diff(column[~np.isnan(column)])) for column in columns])
    return outliers * noise_std(moves, 0.95) or np.inf
