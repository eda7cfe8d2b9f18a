"""Q of one run, along paths that the chain has chosen: for results, and not for gradients."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from seamline.chain import Posterior
from seamline.model.dynamics.tied.network import Tied
from seamline.model.dynamics.tied.paths import step_codes
from seamline.model.dynamics.tied.scoring import observed
from seamline.model.dynamics.tied.smoother import Smoother
from seamline.model.dynamics.tied.steps import given_before
from seamline.model.parts import Moments
from seamline.model.scaling import Run

#: Rows further away than this are taken to say nothing of a state.
MARGIN = 512
_PATHS_THROUGH_GAPS = 16


def along(
    network: Tied,
    run: Run,
    rows: range,
    means: Float[Tensor, "time state"],
    paths: Int[np.ndarray, "draw row"],
    chunk: int,
) -> Smoother:
    """For these rows, once for each path of codes. The transition's MLP is read at `means`."""
    sizes, fresh = network.architecture, np.arange(len(rows))[None] == 0
    codes = step_codes(paths, fresh, sizes.shown_regimes, sizes.phases)
    precision = np.empty((*paths.shape, sizes.state, sizes.state))
    shift, offset = np.empty((2, *paths.shape, sizes.state))
    for first in range(0, len(rows), chunk):
        read, inner = rows[max(0, first - 1) : first + chunk], slice(first, first + chunk)
        given, potentials = observed(network, run, read)
        own = means[None, read.start : read.stop].to(given.values)
        matrix, offsets, root = network.steps(given_before(own, given.inputs), own)
        at, regimes = np.arange(first > 0, len(read)), codes[:, inner] % sizes.shown_regimes
        precision[:, inner] = potentials.precision[0].numpy(force=True)[at, regimes]
        shift[:, inner] = potentials.shift[0].numpy(force=True)[at, regimes]
        offset[:, inner] = offsets[0].numpy(force=True)[at, codes[:, inner]]
    tables = (
        each.contiguous().numpy(force=True) for each in (matrix, torch.cholesky_inverse(root))
    )
    arrays = (each.reshape(codes.size, *each.shape[2:]) for each in (precision, shift, offset))
    system: list[Any] = [*arrays, *tables, codes.ravel()]
    return Smoother.of(*system)


def smoothed(
    network: Tied,
    run: Run,
    means: Float[Tensor, "time state"],
    path: Int[np.ndarray, " time"],
    chain: Posterior,
    chunk: int,
) -> Moments:
    """Along a `path` of regimes. In a gap that is only a guess, so draws from `chain` stand in."""
    ages, gaps = network.architecture.phases, ~run.seen.any(1).numpy()
    path = path * ages + (np.diff(path, prepend=-1) == 0) * (ages > 1)
    moments = _mixed(network, run, means, path[None], np.arange(len(run)), chunk)
    if gaps.any():
        drawn = chain.sample_paths(_PATHS_THROUGH_GAPS, np.random.default_rng(0))
        paths = np.stack([network.prior.codes[each].astype(np.int16) for each in drawn])
        moments[gaps] = _mixed(network, run, means, paths, np.flatnonzero(gaps), chunk)
    return torch.from_numpy(moments)


def _mixed(
    network: Tied,
    run: Run,
    means: Float[Tensor, "time state"],
    paths: Int[np.ndarray, "draw time"],
    wanted: Int[np.ndarray, " row"],
    chunk: int,
) -> Float[np.ndarray, "row 2 state"]:
    """The moments over all `paths` at the `wanted` rows, a chunk at a time."""
    found = []
    for own in np.split(wanted, np.flatnonzero(np.diff(wanted // chunk)) + 1):
        rows = range(max(0, own[0] - MARGIN), min(len(run), own[-1] + 1 + MARGIN))
        q = along(network, run, rows, means, paths[:, rows.start : rows.stop], len(rows))
        mean, variance = (
            each.reshape(len(paths), len(rows), -1)[:, own - rows.start]
            for each in (q.mean, np.einsum("tii->ti", q.covariances()[0]))
        )
        std = np.sqrt(variance.mean(0) + mean.var(0))
        found.append(np.stack([mean.mean(0), std], 1, dtype=np.float32))
    return np.concatenate(found)
