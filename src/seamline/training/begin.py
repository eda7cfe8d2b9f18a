"""From the data to a network that already segments it roughly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Int

from seamline.chain import FreePrior
from seamline.data import Series
from seamline.init import Start, find_start
from seamline.init.grid import members_of
from seamline.model.architecture import Architecture
from seamline.model.autoregression import Autoregression
from seamline.model.emissions import PoissonEmission
from seamline.model.network import Network
from seamline.model.parts import Emission, look_up
from seamline.model.scaling import Scaling
from seamline.model.shapes import ProjectionEncoder, VocabularyTransition, WindowEmission
from seamline.training.plan import Design, Task

_MOST_RUNS, _MOST_CELLS = 40, 50_000_000


@dataclass(frozen=True)
class Guide:
    """The start's segmentation of one run: each segment's first row and regime."""

    firsts: list[int]
    regimes: list[int]

    @staticmethod
    def of(path: Int[np.ndarray, " time"]) -> "Guide":
        firsts = np.flatnonzero(np.diff(path, prepend=-1))
        return Guide(firsts.tolist(), path[firsts].tolist())

    def regime_at(self, rows: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
        return np.array(self.regimes)[np.searchsorted(self.firsts, rows, side="right") - 1]

    def is_clear(self, rows: Int[np.ndarray, " row"], length: int, margin: int) -> np.ndarray:
        """Is each row further from a change than `margin`, or than a quarter of its segment?

        Windows nearer than that straddle the change. Were they learned as one regime's, they would
        pin the change where the start put it, and the posterior would be sure of a guess.
        """
        edges = np.array([*self.firsts, length])
        segment = np.searchsorted(edges, rows, side="right") - 1
        first, last = edges[segment], edges[segment + 1]
        margins = np.minimum(margin, (last - first) // 4)
        return ((rows >= first + margins) | (first == 0)) & (
            (rows < last - margins) | (last == length)
        )


@dataclass
class Beginning:
    """`guides` holds the start's answer for the runs that it saw, by their index."""

    network: Network
    guides: dict[int, Guide]
    count_scores: dict[int, float]


def spread_over(runs: Sequence[Series], most: int, cells: int) -> list[int]:
    """The indices of evenly spaced runs: at most `most`, holding about `cells` numbers or fewer."""
    total = sum(run.values.size for run in runs)
    count = max(1, min(len(runs), most, len(runs) * cells // total))
    return [index * len(runs) // count for index in range(count)]


def begin(runs: Sequence[Series], task: Task, design: Design, seed: int) -> Beginning:
    chosen = spread_over(runs, _MOST_RUNS, _MOST_CELLS)
    values = [runs[index].values for index in chosen]
    raw = look_up(Emission, design.emission).raw
    scaling = Scaling(values[0].shape[1])
    scaling.learn(values, spikes=not raw, drift=not (raw or task.free or task.partial))
    rng = np.random.default_rng(seed)
    start = find_start([scaling(each) for each in values], task, design, rng)
    labels = rng.permutation(start.labels) if design.random_start else start.labels
    paths = start.grid.paths(labels)
    guides = [Guide.of(path) for path in paths]

    network = Network(_architecture(start, task, design))
    network.scaling.load_state_dict(scaling.state_dict())
    with torch.no_grad():
        if isinstance(network.prior, FreePrior) and not design.random_start:
            network.prior.start_from(paths)
        if isinstance(network.emission, PoissonEmission):
            network.emission.start(scaling.centre, scaling.scale.abs())
        if design.windows:
            _begin_shapes(network, start, guides)
        if isinstance(network.emission, WindowEmission):
            for side, row in enumerate(network.emission.sides):
                assert isinstance(row, Autoregression)
                _begin_rows(row, start, labels, backwards=side == 1)
    known = {} if design.random_start else dict(zip(chosen, guides, strict=True))
    return Beginning(network, known, start.count_scores)


def _architecture(start: Start, task: Task, design: Design) -> Architecture:
    windows, grid = start.vocabulary.windows, start.grid
    # Half of a short segment of the start: a new run's may be shorter, but must not flicker.
    lengths = np.bincount(grid.segments(start.labels), grid.sizes)
    usual = max(1, int(np.quantile(lengths, 0.1) / 2))
    return Architecture(
        encoder=design.encoder,
        transition=design.transition,
        emission=design.emission,
        channels=windows.channels,
        regimes=start.count,
        state=start.codebook.centres.shape[2] if design.windows else design.state,
        hidden=design.hidden,
        history=design.history,
        free=task.free,
        min_length=task.min_length or (usual if task.free else min(usual, start.shortest)),
        learn_w=design.learn_w,
        widths=windows.widths if design.windows else (),
        lags=start.regression.lags if design.windows else 0,
        codes=start.codebook.centres.shape[1] if design.windows else 0,
    )


def _begin_shapes(network: Network, start: Start, guides: list[Guide]) -> None:
    """Make the networks the projection and the codebook, and each regime a count of its codes."""
    vocabulary, book = start.vocabulary, start.codebook
    encoder, transition, emission = network.encoder, network.transition, network.emission
    network.temper.fill_(start.window_weight)
    unit = book.spread.sqrt().clamp(min=0.01)[:, None, None]
    # A little of each window's distance from its code is put down to the decoder's noise.
    noise = torch.maximum(vocabulary.residual.clamp(min=0).sqrt()[:, None, None], unit / 3)
    if isinstance(encoder, ProjectionEncoder):
        encoder.map.matrix.copy_(vocabulary.axes)
        encoder.map.shift.copy_(-vocabulary.mean[:, None] @ vocabulary.axes)
        encoder.map.unit.copy_(unit / 10)
        encoder.log_std.copy_((unit**-2 + noise**-2)[:, 0].log() / -2)
    if isinstance(emission, WindowEmission):
        emission.map.matrix.copy_(vocabulary.axes.mT)
        emission.map.shift.copy_(vocabulary.mean[:, None])
        emission.map.unit.copy_(unit / 10)
        emission.log_std.copy_(noise.log())
        emission.row_weight.fill_(start.row_weight / start.window_weight)
    if not isinstance(transition, VocabularyTransition):
        return
    counts, offset = np.zeros(transition.regime_logits.shape), 0
    for guide, edges in zip(guides, start.grid.edges, strict=True):
        own = np.flatnonzero((vocabulary.rows >= offset) & (vocabulary.rows < offset + edges[-1]))
        own = own[
            guide.is_clear(vocabulary.rows[own] - offset, edges[-1], max(vocabulary.windows.widths))
        ]
        regimes = guide.regime_at(vocabulary.rows[own] - offset)
        np.add.at(counts, (np.arange(len(counts))[:, None], book.codes[:, own], regimes), 1)
        offset += edges[-1]
    common = counts.sum(2, keepdims=True) + 0.5
    common /= common.sum(1, keepdims=True)
    transition.unit.copy_(unit)
    transition.centres.copy_(book.centres / unit)
    transition.common_logits.copy_(torch.from_numpy(np.log(common[:, :, 0])))
    lent = 0.1 * counts.sum(1, keepdims=True) + 1
    transition.regime_logits.copy_(torch.from_numpy(np.log(counts + lent * common)))


def _begin_rows(
    row: Autoregression, start: Start, labels: Int[np.ndarray, " cell"], backwards: bool
) -> None:
    members, channels = (
        members_of(start.grid.interior(labels, row.lags), start.count),
        len(row.together),
    )
    for group in start.regression.groups:
        grams = group.pooled(members)
        if backwards:
            order = np.r_[0, np.arange(1, grams.shape[1]).reshape(row.lags + 1, -1)[::-1].ravel()]
            grams = grams[:, order[:, None], order]
        weights, covariance = group.estimate(grams)
        noise = np.linalg.cholesky(covariance)
        own = torch.from_numpy(group.channels)
        lagged = 1 + channels * torch.arange(row.lags)[:, None] + own
        basis = torch.cat([torch.zeros(1, dtype=torch.long), lagged.flatten()])
        row.weights[:, own[:, None], basis] = torch.from_numpy(weights.mT).float()
        row.noise[:, own[:, None], own] = torch.from_numpy(noise).float()
        row.root[:, own[:, None], own] = torch.from_numpy(np.linalg.inv(noise)).float().tril()
        row.together[own[:, None], own] = True
