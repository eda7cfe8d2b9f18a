"""The priors of a model with named regimes, whose chain has more states than there are regimes.

Regime k has the codes k * phases to (k + 1) * phases - 1, one for each of its phases.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seamline.chain.marginal import Lengths
from seamline.chain.posterior import MergedPosterior, Posterior, summed_by
from seamline.chain.priors.base import PathPrior
from seamline.chain.priors.ordered import OrderedPrior
from seamline.chain.priors.recurring import FreePrior

#: What a few labels usually call for. It holds where none can be held out.
USUAL_SHARPNESS = 0.55


class NamedPrior(PathPrior):
    """What both share: results show regimes, with probabilities that labels have calibrated."""

    #: The power of the regimes' probabilities. Below 1, it allows for the model being wrong.
    sharpness: Float[Tensor, ""]

    def _name_states(self, codes: Int[np.ndarray, " state"], phases: int) -> None:
        self.codes, self.phases = codes, phases
        self.register_buffer("sharpness", torch.tensor(USUAL_SHARPNESS))

    def shown(self, posterior: Posterior) -> Posterior:
        return MergedPosterior(posterior, self.codes // self.phases, float(self.sharpness))


class PhasedPrior(NamedPrior, FreePrior):
    """Regimes in any order. Inside one, a phase may be skipped but never returned to."""

    def __init__(self, codes: int, min_length: int = 1, phases: int = 1) -> None:
        super().__init__(codes, min_length)
        self._name_states(np.arange(codes), phases)

    @classmethod
    def build(cls, regimes: int, min_length: int, **settings: Any) -> Self:
        return cls(regimes, min_length, settings["phases"])

    def decode(self, posterior: Posterior, partial: bool) -> Int[np.ndarray, " time"]:
        """Each row's likeliest regime, which names more rows right than the likeliest path does."""
        if self.min_length > 1:
            return posterior.best_path // self.phases
        return summed_by(posterior.regime_probs, self.codes // self.phases).argmax(1)

    def _barred(self) -> Bool[Tensor, "code code"]:
        regime = torch.arange(self.regimes, device=self.next_logits.device) // self.phases
        return (regime[:, None] == regime).tril()


class SequencePrior(NamedPrior, OrderedPrior):
    """The regimes of `order`, which may repeat. Each entry is a segment, with all its phases."""

    def __init__(
        self, order: Sequence[int], min_length: int = 1, learn_w: bool = True, phases: int = 1
    ) -> None:
        super().__init__(len(order) * phases, min_length, learn_w)
        self._name_states((np.array(order)[:, None] * phases + np.arange(phases)).ravel(), phases)

    @classmethod
    def build(cls, regimes: int, min_length: int, **settings: Any) -> Self:
        return cls(settings["order"], min_length, settings["learn_w"], settings["phases"])

    def decode(self, posterior: Posterior, partial: bool) -> Int[np.ndarray, " time"]:
        return self.codes[super().decode(posterior, partial)] // self.phases

    def _prepare(
        self, log_lik: Tensor, lengths: Lengths, stride: int = 1
    ) -> tuple[Float[Tensor, "batch time state"], Int[np.ndarray, " batch"], int]:
        states = log_lik.index_select(2, torch.from_numpy(self.codes).to(log_lik.device))
        return super()._prepare(states, lengths, stride)
