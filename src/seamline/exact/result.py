"""What exact inference returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.data import Series
from seamline.exact.model import SegmentModel
from seamline.exact.posterior import Chain, Posterior
from seamline.segmentation import Segmentation


@dataclass(eq=False, repr=False, kw_only=True)
class ExactSegmentation(Segmentation):
    """The most probable segmentation, in which each segment is a regime, and the posterior.

    `changepoints` is the most probable segmentation, with each segment's orders or graphs
    averaged. Each of the `intervals` lies within the narrowest stretch around its change that
    holds one whole change. `strengths` is the log evidence that each change adds, with the others
    where they are.
    """

    #: The probability that the middle of a row's segment lies in each regime. It is computed on
    #: first use, because a long series may have thousands of regimes.
    regime_probs: Float[np.ndarray, "time regime"] = field(init=False)
    #: The log probability of the data, in the data's units.
    log_evidence: float
    #: Entry k is the probability of k segments; beyond the array's end it is negligible. Its mode
    #: can exceed the count in `changepoints`, since many placings add up.
    count_probs: Float[np.ndarray, " count"]
    #: Each segment's most probable model.
    segment_models: list[str]
    #: Each segment's estimates under that model. With several channels, each is an array.
    parameters: list[dict[str, float | np.ndarray]]
    #: For the graphical model, each segment's most probable graph.
    graphs: list[Bool[np.ndarray, "channel channel"]] | None
    #: For the graphical model, each edge's probability in each segment.
    edge_probs: list[Float[np.ndarray, "channel channel"]] | None
    #: The segment model, with every prior that was used.
    likelihood: SegmentModel
    #: The algorithm that ran.
    algorithm: str
    #: The rows in which a wild value was treated as missing.
    outliers: Int[np.ndarray, " outlier"]
    _chain: Chain

    def _cumulative(self, index: int) -> tuple[int, Float[np.ndarray, " row"]]:
        """Of the rows that a change owns, only the narrowest stretch that holds one whole change.

        What lies outside it is the chance of further changes, not doubt about where this one is.
        """
        first, owned = super()._cumulative(index)
        mass = np.append(0, np.cumsum(self.change_probs[first : first + len(owned)]))
        row = self.changepoints[index] - first
        ends = np.maximum(np.searchsorted(mass, mass[: row + 1] + 0.999), row + 1)
        (starts,) = np.nonzero(ends < len(mass))
        if not len(starts):
            return first, owned
        start = int(starts[np.argmin(ends[starts] - starts)])
        within = mass[start + 1 : ends[start] + 1] - mass[start]
        return first + start, within / within[-1]

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name != "regime_probs":
                raise AttributeError(f"'ExactSegmentation' object has no attribute {name!r}")
            self.regime_probs = self._chain.regime_probs(self.change_probs, self.regimes)
            return self.regime_probs


def summarise(
    series: Series, posterior: Posterior, algorithm: str, outliers: Int[np.ndarray, " outlier"]
) -> ExactSegmentation:
    chain, changepoints = posterior.chain, posterior.changepoints
    estimates = [chain.model.estimate(rows) for rows in np.split(chain.rows, changepoints)]
    # Short series get an entry for every count that is possible, however unlikely.
    padding = max(0, min(len(series), 100) + 1 - len(posterior.count_probs))
    likely = np.flatnonzero(posterior.count_probs > 1e-6)
    return ExactSegmentation(
        series=series,
        changepoints=changepoints,
        regimes=np.searchsorted(changepoints, np.arange(len(series)), side="right"),
        change_probs=posterior.change_probs,
        count_scores={int(k): float(np.log(posterior.count_probs[k])) for k in likely},
        strengths=chain.strengths(changepoints),
        log_evidence=float(chain.ahead[0]),
        count_probs=np.pad(posterior.count_probs, (0, padding)),
        segment_models=[estimate.name for estimate in estimates],
        parameters=[estimate.parameters for estimate in estimates],
        graphs=[each.graph for each in estimates if each.graph is not None] or None,
        edge_probs=[each.edge_probs for each in estimates if each.edge_probs is not None] or None,
        likelihood=chain.model,
        algorithm=algorithm,
        outliers=outliers,
        _sampler=chain.sample,
        _chain=chain,
    )
