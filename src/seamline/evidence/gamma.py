"""The evidence of a segment whose rate has a Gamma prior: Poisson counts, or exponential waits."""

import math

import numpy as np
from jaxtyping import Float

from seamline.jit import kernel

Segments = Float[np.ndarray, " segment"]


@kernel
def _log_normaliser(shape: float, rate: float) -> float:
    return math.lgamma(shape) - shape * math.log(rate)


@kernel
def gamma_evidence(shape: float, rate: float, events: float, exposure: float) -> float:
    """The log of the prior mean of λ^events exp(-λ exposure)."""
    return _log_normaliser(shape + events, rate + exposure) - _log_normaliser(shape, rate)


@kernel
def gamma_evidences(shape: float, rate: float, events: Segments, exposures: Segments) -> Segments:
    """The same for many segments, which share the prior's term."""
    evidence, prior = np.empty(len(events)), _log_normaliser(shape, rate)
    for index in range(len(events)):
        evidence[index] = _log_normaliser(shape + events[index], rate + exposures[index]) - prior
    return evidence
