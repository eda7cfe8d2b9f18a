"""How `dynamics` is batched and decoded. Its observation is the row itself."""

from collections.abc import Sequence
from functools import cache
from inspect import signature

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seamline.model.network import Network, Rows
from seamline.model.observations import Observations
from seamline.model.parts import Emission, Inputs, States, Transition
from seamline.model.scaling import Run
from seamline.model.start import InitialPath
from seamline.registry import is_built_in

_PATCH_ROWS = 64
_NOISE_PERIOD = 1021


@cache
def _noise(size: int) -> Float[np.ndarray, "draw row state"]:
    return np.random.RandomState(0).standard_normal((2, _NOISE_PERIOD, size)).astype(np.float32)


class Dynamics(Network):
    precisions = ("32-true", "bf16-mixed", "16-mixed")
    shows_states = True

    @property
    def is_density(self) -> bool:
        return float(self.temper) == 1 and self.architecture.encoder != "local"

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

    # Drawing

    @property
    def can_draw(self) -> bool:
        """Whether the transition and the emission have a `draw`, with inputs if they take any."""
        for part, base in (self.transition, Transition), (self.emission, Emission):
            draw, needs_inputs = type(part).draw, part.takes_inputs and self.architecture.inputs
            if draw is base.draw or (needs_inputs and "inputs" not in signature(draw).parameters):
                return False
        return True

    @property
    def forecasts_itself(self) -> bool:
        """An autoregression beats independent states, but a user's transition is to be judged."""
        return self.is_density and self.can_draw and not is_built_in(type(self.transition))

    def part_regimes(self, paths: Int[np.ndarray, "*row"]) -> Int[np.ndarray, "*row"]:
        """For states of the chain, which of their regimes the parts are to read."""
        return self.prior.codes[paths]

    def next_states(
        self,
        earlier: States,
        noise: Float[Tensor, "batch state"],
        at: Int[np.ndarray, " batch"],
        inputs: Inputs | None,
    ) -> Float[Tensor, "batch regime state"]:
        """For a row at which the chain is `at` these states. A first row has no `earlier`."""
        return self.transition.draw(earlier, noise, **self.transition.given(inputs))

    def next_w(
        self, earlier: States, inputs: Inputs | None
    ) -> Float[np.ndarray, "batch regime"] | None:
        """The weight on each regime's beginning at the next row, if that depends on the state."""
        return None
