"""The chain of a switching system in the start, from the paths that were drawn."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.init.initialiser import Problem
from seamline.model.dynamics.tied.system import Chain


@dataclass(frozen=True)
class Shape:
    """Which regime may follow which, and how many ages each has."""

    follows: Bool[np.ndarray, "regime regime"]
    ages: int
    ordered: bool = False
    #: Whether every piece goes from the first regime to the last.
    visits_all: bool = False
    #: The median length of a piece.
    usual_rows: int = 1
    #: Whether a segment's first state has a step of its own. It needs ages.
    jumps: bool = False

    @staticmethod
    def of(problem: Problem, count: int, ages: int, lengths: Int[np.ndarray, " piece"]) -> "Shape":
        recurs = problem.recurs
        return Shape(
            follows=~np.eye(count, dtype=bool) if recurs else np.eye(count, k=1, dtype=bool),
            ages=ages,
            jumps=ages > 1,
            ordered=not recurs,
            visits_all=problem.prior.visits_all(problem.task.partial),
            usual_rows=int(np.median(lengths)),
        )

    @property
    def regimes(self) -> int:
        return len(self.follows)

    def chain(
        self, paths: Int[np.ndarray, "piece time"], lengths: Int[np.ndarray, " piece"], timed: bool
    ) -> Chain:
        """Each regime is lent one segment of average length.

        A state is left for another regime with the chance `leave`, and otherwise for the next age
        with the chance `older`. Regimes in an order are left only from their last age.
        """
        regimes, ages = self.regimes, self.ages
        states, onward = regimes * ages, np.arange(1, paths.shape[1]) < lengths[:, None]
        pairs = (paths[:, :-1] * states + paths[:, 1:])[onward]
        moves = np.bincount(pairs, minlength=states**2).reshape(regimes, ages, regimes, ages)
        rows, changes = moves.sum((2, 3)), moves.sum(3) * self.follows[:, None]
        leaves, firsts = changes.sum(2), np.bincount(paths[:, 0] // ages, minlength=regimes)
        if self.ordered:
            visits = np.maximum(leaves.sum(1), firsts + changes.sum((0, 1)))
            lasting = (rows.sum(1) + lengths.mean() / regimes) / (visits + 1)
            leave = np.zeros((regimes, ages))
            leave[:, -1] = (rate := (max(ages - 1, 1) / lasting).clip(max=0.9))
            older = np.tile(rate[:, None], ages)
        else:
            lasting = (rows.sum(1) + rows.sum() / (leaves.sum() + 1) + 2) / (leaves.sum(1) + 1)
            leave = (leaves * timed + 1) / (rows * timed + lasting[:, None])
            older = 1 / _widths(lasting, ages)
        leave = leave.clip(max=0.9) * self.follows.any(1, keepdims=True)
        if ages > 1:
            leave[:, 0], older[:, 0] = 0, 1
        older[:, -1] = 0
        following = changes.sum(1) + self.follows / np.maximum(self.follows.sum(1)[:, None], 1)
        following /= following.sum(1, keepdims=True).clip(1e-300)
        switch = np.diag(((1 - leave) * (1 - older)).ravel())
        switch += np.diag(((1 - leave) * older).ravel()[:-1], 1)
        switch[:, ::ages] += (leave[..., None] * following[:, None]).reshape(states, regimes)
        first = (firsts + 1)[:, None] * (rows + 1) / (rows + 1).sum(1, keepdims=True)
        return Chain(np.eye(states)[0] if self.visits_all else first.ravel() / first.sum(), switch)


ONE = Shape(np.zeros((1, 1), bool), ages=1)


def _widths(lasting: Float[np.ndarray, " regime"], ages: int) -> Float[np.ndarray, "regime age"]:
    """The mean rows in each age. They grow by a factor, up to half of a usual segment."""
    return np.maximum(lasting[:, None] / 2, 1.5) ** (np.arange(ages) / max(ages - 2, 1))
