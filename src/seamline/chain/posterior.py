"""The posterior over one series' paths."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from seamline.chain.sweep import Sweep
from seamline.errors import SeamlineError
from seamline.scores import label_changepoints


class Posterior:
    """P(path of regimes | series), as a prior's `posterior` returns it.

    Everything is worked out on first use from one forward sweep; `log_lik` is not kept.
    """

    sharpness = 1.0

    def __init__(self, sweeps: Mapping[int, Sweep] | Sequence[Sweep], overhang: int = 0) -> None:
        # Sweep k holds the paths that skip the first k regimes; only open ends need more than one.
        # Each runs `overhang` rows past both ends of the series.
        sweeps = sweeps if isinstance(sweeps, Mapping) else dict(enumerate(sweeps))
        totals = np.array([sweep.totals[0] for sweep in sweeps.values()])
        with np.errstate(invalid="ignore"):
            #: log P(series).
            self.log_marginal = float(np.logaddexp.reduce(totals))
            weights = np.exp(totals - self.log_marginal)
        self._parts = [
            (skipped, float(weight), sweep)
            for weight, (skipped, sweep) in zip(weights, sweeps.items(), strict=True)
            if weight > 0
        ]
        self._rows = slice(overhang, int(next(iter(sweeps.values())).lengths[0]) - overhang)

    @property
    def regime_probs(self) -> Float[np.ndarray, "time regime"]:
        """P(this row lies in this regime)."""
        return self._marginals[0]

    @property
    def change_probs(self) -> Float[np.ndarray, " time"]:
        """P(a new segment starts at this row), which is 0 at the first."""
        return self._marginals[1]

    @cached_property
    def best_path(self) -> Int[np.ndarray, " time"]:
        """The regime of each row on the most probable path."""
        top = -np.inf
        for skipped, weight, sweep in sorted(self._possible_parts(), key=lambda part: -part[1]):
            if np.log(weight) <= top:
                break
            log_prob, path = sweep.best_path()
            if np.log(weight) + log_prob > top:
                top, best = np.log(weight) + log_prob, path[self._rows]
                best += skipped
        return best

    def sample(self, count: int, rng: np.random.Generator) -> list[list[int]]:
        """Exact draws, each as its changepoints: the first row of every segment but the first."""
        return [label_changepoints(path) for path in self.sample_paths(count, rng)]

    def sample_paths(
        self, count: int, rng: np.random.Generator
    ) -> Iterator[Int[np.ndarray, " time"]]:
        """Exact draws, each as the regime of every row."""
        parts = self._possible_parts()
        endings = [(part, last) for part in parts for last in range(part[2].ends.shape[1])]
        chances = np.concatenate([weight * sweep.ends[0] for _, weight, sweep in parts])
        for choice in rng.choice(len(endings), count, p=chances / chances.sum()):
            (skipped, _, sweep), last = endings[choice]
            yield sweep.draw_path(last, rng)[self._rows] + skipped

    @cached_property
    def _marginals(self) -> tuple[Float[np.ndarray, "time regime"], Float[np.ndarray, " time"]]:
        (skipped, weight, sweep), *others = self._possible_parts()
        probs, changes, _ = sweep.expectations(np.array([weight]))
        if skipped:
            probs = np.pad(probs, ((0, 0), (0, 0), (skipped, 0)))
        for skipped, weight, sweep in others:
            more_probs, more_changes, _ = sweep.expectations(np.array([weight]))
            probs[:, :, skipped:] += more_probs
            changes += more_changes
        # Rounding can leave a certainty just above 1.
        probs, starts = probs[0, self._rows], np.roll(changes[0, self._rows], 1)
        return np.minimum(probs, 1, out=probs), np.minimum(starts, 1, out=starts)

    def _possible_parts(self) -> list[tuple[int, float, Sweep]]:
        if not self._parts:
            raise SeamlineError(
                f"There is no posterior, because the log marginal is {self.log_marginal}: "
                "log_lik must be free of NaN and +inf, and finite along at least one allowed path."
            )
        return self._parts

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("log_marginal", "_parts", "_rows")}


class MergedPosterior(Posterior):
    """A posterior in which each state of the chain counts as the regime `regime_of` gives it.

    `regime_probs` is raised to the power `sharpness`, and normalised again.
    """

    def __init__(
        self, states: Posterior, regime_of: Int[np.ndarray, " state"], sharpness: float = 1.0
    ) -> None:
        self._states, self._regime_of, self.sharpness = states, regime_of, sharpness
        self.log_marginal = states.log_marginal

    @cached_property
    def best_path(self) -> Int[np.ndarray, " time"]:
        return self._regime_of[self._states.best_path]

    def sample_paths(
        self, count: int, rng: np.random.Generator
    ) -> Iterator[Int[np.ndarray, " time"]]:
        return (self._regime_of[path] for path in self._states.sample_paths(count, rng))

    @cached_property
    def _marginals(self) -> tuple[Float[np.ndarray, "time regime"], Float[np.ndarray, " time"]]:
        merged = summed_by(self._states.regime_probs, self._regime_of)
        return sharpened(merged, self.sharpness), self._changes()

    def _changes(self) -> Float[np.ndarray, " time"]:
        probs, regime_of = self._states.regime_probs, self._regime_of
        if np.diff(regime_of).all():
            return self._states.change_probs
        sweep = self._states._possible_parts()[0][2]
        if len(sweep.switch):
            return sweep.changes_across(probs, regime_of)
        # A path in order only climbs, so a change is a rise in the expected number of its segment.
        segment = probs @ np.cumsum(np.diff(regime_of, prepend=regime_of[0]) != 0)
        return np.diff(segment, prepend=segment[0]).clip(0, 1)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_marginals"}


def summed_by(
    probs: Float[np.ndarray, "time state"], groups: Int[np.ndarray, " state"]
) -> Float[np.ndarray, "time group"]:
    if np.array_equal(groups, np.arange(len(groups))):
        return probs
    return probs @ np.eye(groups.max() + 1, dtype=probs.dtype)[groups]


def sharpened(
    probs: Float[np.ndarray, "time regime"], power: float
) -> Float[np.ndarray, "time regime"]:
    raised = probs ** probs.dtype.type(power)
    return raised / raised.sum(1, keepdims=True)
