"""How `shapes` is started, batched and decoded. It observes the windows around a row."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seamline.model.memo import of_weights
from seamline.model.network import Network, Rows
from seamline.model.observations import Observations
from seamline.model.parts import LogLik, States
from seamline.model.scaling import Run
from seamline.model.shapes.parts import ProjectionEncoder, VocabularyTransition, WindowEmission
from seamline.model.shapes.scorer import Scorer
from seamline.model.shapes.trends import TrendEmission
from seamline.model.start import InitialPath, Start
from seamline.model.windows import MOST_WINDOWS


class Shapes(Network):
    # Its mixture expands squared distances, which half precision would cancel to nothing.
    precisions = ("32-true",)
    shows_states = False

    def observe(self, run: Run, rows: Int[Tensor, " time"]) -> Observations:
        return self.architecture.windows(run, rows)

    @staticmethod
    def memory(history: int) -> float:
        return math.inf  # its emission takes as many lags as the start has

    @staticmethod
    def sizes_from(start: Start) -> dict[str, Any]:
        fit = start.window_fit()
        _, codewords, state = fit.codewords.shape
        widths, lags = fit.windows.widths, fit.windows.lags
        return {"state": state, "widths": widths, "lags": lags, "codewords": codewords}

    def initialise_from(self, start: Start) -> None:
        super().initialise_from(start)
        self.temper.fill_(start.window_fit().window_weight)

    def observations_a_run(self, lengths: Sequence[int]) -> float:
        return 64  # it learns best from a few of many runs

    def patch_rows(self, share: int) -> int:
        return 1

    def largest_stride(self) -> int:
        return max(1, self.architecture.min_length // 2)

    def usable_states(
        self, rows: Rows, length: int, path: InitialPath | None
    ) -> Bool[np.ndarray, " time"]:
        widest = max(self.architecture.widths)
        return path.is_clear(rows, length, widest) if path else np.ones(len(rows), dtype=bool)

    def idle_gain(self, log_lik: LogLik) -> Float[Tensor, ""]:
        """Windows can be drawn ever more finely, which all regimes gain from alike."""
        return log_lik.mean(2).sum()

    def numbers_a_row(self) -> int:
        sizes = self.architecture
        return max(
            sizes.windows.views * sizes.codewords,
            sizes.observed,
            max(sizes.regimes * sizes.channels, *sizes.widths) * sizes.channels,
        )

    def state_noise(self, rows: Int[Tensor, "batch time"], mean: States) -> Sequence[None]:
        return [None]  # windows pin their states down so tightly that the mean serves

    @of_weights
    def shortcut(self) -> Scorer | None:
        """Not for subclasses of the parts, which may score in another way."""
        encoder, transition, emission = self.parts
        if (
            type(encoder) is ProjectionEncoder
            and type(transition) is VocabularyTransition
            and (type(emission) is WindowEmission or type(emission) is TrendEmission)
            and self.temper.is_cpu
        ):
            return Scorer(encoder, transition, emission)
        return None

    def optimism(self, rows: int) -> float:
        """New windows lie further from the codewords than those that placed them.

        On halves of real series, the difference is about twice Akaike's correction.
        """
        sizes = self.architecture
        return 2 * sizes.windows.views * sizes.state * sizes.codewords / min(rows, MOST_WINDOWS)
