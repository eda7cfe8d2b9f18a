"""The evidence of a segment whose rate has a Gamma prior: Poisson counts, or exponential waits."""

import math

import numpy as np
from jaxtyping import Float

from seamline.jit import kernel

Segments = Float[np.ndarray, " segment"]


@kernel
def gamma_evidence(shape: float, rate: float, events: float, exposure: float) -> float:
    """The log of the prior mean of λ^events exp(-λ exposure)."""
    posterior = math.lgamma(shape + events) - (shape + events) * math.log(rate + exposure)
    return posterior - (math.lgamma(shape) - shape * math.log(rate))


@kernel
def gamma_evidences(shape: float, rate: float, events: Segments, exposures: Segments) -> Segments:
    evidence = np.empty(len(events))
    for index in range(len(events)):
        evidence[index] = gamma_evidence(shape, rate, events[index], exposures[index])
    return evidence
