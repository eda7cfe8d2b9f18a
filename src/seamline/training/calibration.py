"""Scores on held-out labels, and the sharpness that makes a model no surer than it is right."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from seamline.chain.posterior import sharpened
from seamline.chain.priors.named import USUAL_SHARPNESS
from seamline.data import Series
from seamline.init.labelled.known_rows import UNKNOWN, KnownRows
from seamline.model.inference import infer
from seamline.model.network import Network

# One run may be much easier or harder than the next, so the usual counts as this many runs.
_USUAL_RUNS = 2
_SHARPNESSES = np.geomspace(0.25, 1.5, 14).tolist()


@dataclass(frozen=True)
class Calibration:
    """`confusion` counts rows, as [known regime, regime found]."""

    sharpness: float
    brier: float
    confusion: Int[np.ndarray, "regime regime"]


def calibration(
    network: Network, runs: Sequence[Series], held: dict[int, KnownRows], partial: bool
) -> Calibration:
    """By the Brier score, which a few confident errors do not dominate.

    The network's own sharpness must be 1.
    """
    regimes = network.architecture.shown_regimes
    found = infer(network, [runs[index] for index in held], partial)
    truth = np.concatenate([own.at(np.arange(len(runs[index]))) for index, own in held.items()])
    scored, truth = truth != UNKNOWN, truth[truth != UNKNOWN]
    probs = np.concatenate([each.posterior.regime_probs for each in found])[scored]
    named = np.concatenate([each.path for each in found])[scored]

    def brier(sharpness: float) -> float:
        errors = sharpened(probs, sharpness)
        errors[np.arange(len(truth)), truth] -= 1
        return float(np.square(errors).sum(1).mean())

    least, best = min((brier(each), each) for each in _SHARPNESSES)
    trust = len(held) / (len(held) + _USUAL_RUNS)
    sharpness = min(best**trust * USUAL_SHARPNESS ** (1 - trust), 1.0)
    confusion = np.bincount(truth * regimes + named, minlength=regimes**2)
    return Calibration(sharpness, least, confusion.reshape(regimes, regimes))
