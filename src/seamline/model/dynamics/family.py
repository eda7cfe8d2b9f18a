"""How `dynamics` is batched and decoded. Its observation is the row itself."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seamline.checks import check_whole
from seamline.errors import SeamlineError
from seamline.model.network import Network, Rows
from seamline.model.observations import Observations
from seamline.model.parts import States
from seamline.model.scaling import Run
from seamline.model.start import InitialPath

_PATCH_ROWS = 64
_NOISE_PERIOD = 1021
#: Outside the states of training the networks know nothing, and a simulation could run away.
FARTHEST_DRAWN = 30


@cache
def _noise(size: int) -> Float[np.ndarray, "draw row state"]:
    return np.random.RandomState(0).standard_normal((2, _NOISE_PERIOD, size)).astype(np.float32)


class Dynamics(Network):
    precisions = ("32-true", "bf16-mixed", "16-mixed")
    shows_states = True

    def observe(self, run: Run, rows: Int[Tensor, " time"]) -> Observations:
        # In NumPy, whose calls cost far less than PyTorch's.
        at = rows.numpy()[None]
        values, seen = run.values.numpy().take(at, 0), run.seen.numpy().take(at, 0)
        latent = seen.any(2) if self.transition.independent else np.ones(at.shape, dtype=bool)
        arrays = [values, seen, latent, np.array([len(rows)], dtype=np.int64)]
        arrays += [] if run.inputs is None else [run.inputs.numpy().take(at, 0)]
        return Observations(*map(torch.from_numpy, arrays))

    @staticmethod
    def memory(history: int) -> float:
        return max(1, history)

    def observations_a_run(self, lengths: Sequence[int]) -> float:
        return float(np.median(lengths))  # it learns best from whole runs

    def patch_rows(self, share: int) -> int:
        return min(_PATCH_ROWS, share // 4 + 1)

    def largest_stride(self) -> int:
        return 1

    def usable_states(
        self, rows: Rows, length: int, path: InitialPath | None
    ) -> Bool[np.ndarray, " time"]:
        """The first rows of a patch do not follow from those before them in the batch."""
        firsts = np.flatnonzero(np.diff(rows) > 1) + 1
        return ~np.isin(np.arange(len(rows)), firsts[:, None] + np.arange(self.transition.reach))

    def numbers_a_row(self) -> int:
        sizes = self.architecture
        return max(sizes.regimes * max(sizes.hidden, 2 * sizes.channels), 24 * sizes.channels)

    def state_noise(self, rows: Int[Tensor, "batch time"], mean: States) -> Sequence[States]:
        """A fixed function of the row, so that chunks and batches change nothing."""
        places = rows.numpy() % _NOISE_PERIOD
        draws = torch.from_numpy(_noise(mean.shape[2]).take(places, 1)).to(mean)
        return *draws, *-draws

    def simulate(
        self, rows: int, count: int, seed: int
    ) -> tuple[Float[np.ndarray, "run time channel"], Int[np.ndarray, "run time"]]:
        values, paths = self.draw_runs(rows, count, seed)
        return values, self.prior.codes[paths] // self.prior.phases

    @torch.no_grad()
    def draw_runs(
        self, rows: int, count: int, seed: int
    ) -> tuple[Float[np.ndarray, "run time channel"], Int[np.ndarray, "run time"]]:
        """New runs in the user's units, and their paths through the chain's states."""
        if self.architecture.inputs:
            raise SeamlineError("a model with inputs cannot simulate. Train one without them.")
        check_whole("rows", rows, self.prior.regimes if self.prior.visits_all(False) else 1)
        runs = np.arange(check_whole("count", count, 1))
        (prior,) = self.prior.posterior(torch.zeros(1, rows, self.architecture.regimes))
        rng = np.random.default_rng(seed)
        paths = np.stack(list(prior.sample_paths(count, rng)))
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            cells = self.emission.draw(self._drawn_states(paths, rng)).cpu().double().numpy()
        codes = self.prior.codes[paths] * cells.shape[2] // self.architecture.regimes
        values = cells[runs[:, None], np.arange(rows), codes]
        if not self.emission.raw:
            values = values * self.scaling.scale.tolist() + self.scaling.centre.tolist()
        return values, paths

    def _drawn_states(self, paths: Int[np.ndarray, "run time"], rng: np.random.Generator) -> States:
        """Along `paths`, which a model whose changes depend on its state writes over."""
        codes, runs = self.prior.codes[paths], np.arange(len(paths))
        states = torch.randn(*paths.shape, self.architecture.state).to(self.temper.device)
        for row in range(paths.shape[1]):
            drawn = self.transition.draw(states[:, :row], states[:, row])
            states[:, row] = drawn[runs, codes[:, row]].clamp(-FARTHEST_DRAWN, FARTHEST_DRAWN)
        return states
