"""What a model made of a resampled run, back in the rows of the run itself."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from seamline.chain.posterior import Posterior
from seamline.model.inference import Inference
from seamline.scores import label_changepoints


def in_own_rows(found: Inference, rows: int) -> Inference:
    """The first rows of the two coincide, and so do the last."""
    if len(found.path) == rows:
        return found
    nearest = np.rint(np.linspace(0, len(found.path) - 1, rows)).astype(np.int64)
    path = found.path[nearest]
    # A segment may fall between two rows, so each change takes the strength of the last before it.
    before = np.searchsorted(
        label_changepoints(found.path), nearest[label_changepoints(path)], "right"
    )
    by_row = {
        name: own[nearest]
        for name in ("scores", "in_outage", "states", "state_std", "reconstruction")
        if (own := getattr(found, name)) is not None
    }
    posterior = _Resampled(found.posterior, nearest)
    return replace(
        found, posterior=posterior, path=path, strengths=found.strengths[before - 1], **by_row
    )


class _Resampled(Posterior):
    def __init__(self, whole: Posterior, nearest: Int[np.ndarray, " time"]) -> None:
        self._whole, self._nearest = whole, nearest
        self.sharpness, self.log_marginal = whole.sharpness, whole.log_marginal

    @cached_property
    def best_path(self) -> Int[np.ndarray, " time"]:
        return self._whole.best_path[self._nearest]

    def sample_paths(
        self, count: int, rng: np.random.Generator
    ) -> Iterator[Int[np.ndarray, " time"]]:
        return (path[self._nearest] for path in self._whole.sample_paths(count, rng))

    @cached_property
    def _marginals(self) -> tuple[Float[np.ndarray, "time regime"], Float[np.ndarray, " time"]]:
        """A change between two of the model's rows is shared among the run's rows between them."""
        so_far = np.cumsum(self._whole.change_probs, dtype=np.float64)
        at = np.linspace(0, len(so_far) - 1, len(self._nearest))
        changes = np.diff(np.interp(at, np.arange(len(so_far)), so_far), prepend=0).clip(0, 1)
        return self._whole.regime_probs[self._nearest], changes

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_marginals"}
