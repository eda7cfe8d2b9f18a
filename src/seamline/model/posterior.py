"""Draws of the states behind one run, for its likelihood, its gaps and its future."""

from collections.abc import Iterator

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from seamline.chain import Posterior
from seamline.model.densities import HALF_LOG_TAU
from seamline.model.dynamics.tied.network import Tied
from seamline.model.dynamics.tied.smoothing import along
from seamline.model.inference import CHUNK, chunk_rows, score_runs
from seamline.model.network import Network
from seamline.model.parts import States
from seamline.model.scaling import Run

#: Through the chain's states.
Paths = Int[np.ndarray, "draw time"]


class StatePosterior:
    """Q, and the scores that the chain is given, as `score_runs` has them."""

    def __init__(self, network: Network, run: Run, name: str, partial: bool) -> None:
        self._network, self.run = network, run
        self.log_lik, self.common, moments = score_runs(network, [run], [name], partial)
        assert moments is not None
        self._mean, self._std = moments[0].unbind(1)

    def paths(self, chain: Posterior, count: int, rng: np.random.Generator) -> Iterator[Paths]:
        """So many in all, in groups whose states fit in memory."""
        group = max(1, CHUNK // (len(self.run) * (self._mean.shape[1] + 2) ** 2))
        for first in range(0, count, group):
            yield np.stack(list(chain.sample_paths(min(group, count - first), rng)))

    def states(
        self, paths: Paths, rng: np.random.Generator, first: int = 0
    ) -> tuple[States, Float[Tensor, "draw time"]]:
        """For paths through the rows from `first` on: a draw, and each row's share of -log Q."""
        network, rows = self._network, range(first, first + paths.shape[1])
        noise = rng.standard_normal((paths.size, self._mean.shape[1]))
        if isinstance(network, Tied):
            codes = network.prior.codes[paths]
            q = along(network, self.run, rows, self._mean, codes, chunk_rows(network))
            found = q.mean + q.deviation(noise), q.surprise(noise)
            states, surprise = (torch.from_numpy(it).unflatten(0, paths.shape) for it in found)
        else:
            standard = torch.from_numpy(noise).unflatten(0, paths.shape)
            mean, std = self._mean[first : rows.stop], self._std[first : rows.stop]
            states = mean + std * standard
            surprise = (std.log() + HALF_LOG_TAU + standard**2 / 2).sum(2)
        return states.float(), surprise
