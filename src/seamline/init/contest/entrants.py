"""Each kind of start as the contest sees it: its answer on a sample, or why it has none."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, partial

from seamline.data.series import spread_over
from seamline.init.blocks.autoregression import autoregression, early_doubt, search_rows, unsearched
from seamline.init.blocks.recurring_search import MOST_REGIMES
from seamline.init.blocks.search import Search
from seamline.init.blocks.windows import conclude_windows, misses_nothing, search_windows, windows
from seamline.init.contest.terms import ENOUGH_RUNS, Referee
from seamline.init.initialiser import InitialSegmentation, Paths, Problem
from seamline.init.latent.scout import scouted
from seamline.init.mixtures.clusters import Candidate, MixtureSearch
from seamline.init.mixtures.jumps import JumpSearch
from seamline.init.plain.check import checked_exact
from seamline.init.plain.exact import exact
from seamline.model.scaling import EachRun

# Of many runs, about so many rows compete. Only the winner is then fitted to all.
_SAMPLED_ROWS = 12_000
# A hidden state is tried with so many regimes, if their number is to be chosen.
_SCOUTED_REGIMES = 3


@dataclass(frozen=True)
class Entrant:
    #: As `model.start` names it.
    kind: str
    #: Over the referee's rows.
    paths: Paths
    #: Its start for all the runs, or why it withdraws. `latent` has None, and needs other runs.
    finish: Callable[[], InitialSegmentation | str | None]
    #: For `latent`: how true its model is of the data, from 0 to 1.
    whiteness: float = 0.0
    each_run: EachRun | None = None

    @property
    def count(self) -> int:
        return 1 + max(int(path.max()) for path in self.paths)


class Field:
    """The entrants for a problem, whose start may go to any of the `models`.

    Each method is a kind. It returns its entrant, or a few words on why there is none.
    """

    def __init__(self, problem: Problem, models: Collection[str]) -> None:
        self._problem, self._models = problem, models
        cells = _SAMPLED_ROWS * problem.channels
        self.chosen = list(range(len(problem.runs)))
        if problem.series:
            self.chosen = max(
                spread_over(problem.series, len(problem.runs), cells),
                spread_over(problem.series, ENOUGH_RUNS, 2**62),
                key=len,
            )
        # A sample that saves less than half would cost more than it saves.
        if 2 * len(self.chosen) > len(problem.runs):
            self.chosen = list(range(len(problem.runs)))
        self.sample = problem.of_runs(self.chosen)
        self.referee = Referee(self.sample)

    def autoregression(self) -> Entrant | str:
        if self._early_doubt:
            return self._early_doubt
        search, doubt = self._by_rows
        if not (doubt or misses_nothing(search, self._by_windows)):
            doubt = "the windows show a change that it misses"
        if not (doubt or isinstance(self._exact, str)):
            doubt = "exact has more evidence"
        return doubt or self._entrant("autoregression", search.conclusion(), autoregression)

    def windows(self) -> Entrant | str:
        return self._entrant("windows", conclude_windows(self._by_windows), windows)

    def exact(self) -> Entrant | str:
        found = self._exact
        return found if isinstance(found, str) else self._entrant("exact", found, exact)

    def rows(self, count: int | None) -> Entrant | str:
        return self._no_mixture(count) or self._mixture("rows", self._mixtures.of_rows(count))

    def clusters(self, count: int | None) -> Entrant | str:
        return self._no_mixture(count) or self._mixture("clusters", self._mixtures.of_scales(count))

    def jumps(self, count: int | None) -> Entrant | str:
        if len(self._problem.runs) == 1:
            return "it needs several runs"
        if not self._problem.prior.visits_all(self._problem.task.partial):
            return "it needs whole runs"
        if objection := self._no_mixture(count):
            return objection
        search = JumpSearch(self._problem.afresh())
        paths = search.paths(count := count or search.best_count())
        finish = partial(_if_supported, partial(search.conclusion, count, paths))
        return Entrant("jumps", self.referee.scored([paths[at] for at in self.chosen]), finish)

    def latent(self, count: int | None) -> Entrant | str:
        if "dynamics" not in self._models:
            return "the settings rule out model=dynamics"
        if not self._problem.recurs and len(self._problem.runs) < ENOUGH_RUNS:
            return "regimes in an order need runs to hold out"
        if objection := self._no_room(count := count or _SCOUTED_REGIMES):
            return objection
        runs = [self.sample.runs[index][rows] for index, rows in self.referee.rows]
        if not (found := scouted(self.sample.afresh(), runs, count)):
            return "its regimes add no held-out likelihood"
        return Entrant("latent", found[0], lambda: None, whiteness=found[1])

    @cached_property
    def _early_doubt(self) -> str | None:
        return early_doubt(self.sample)

    @cached_property
    def _by_rows(self) -> tuple[Search, str | None]:
        return search_rows(self.sample)

    @cached_property
    def _by_windows(self) -> Search:
        return search_windows(unsearched(self.sample) if self._early_doubt else self._by_rows[0])

    @cached_property
    def _exact(self) -> InitialSegmentation | str:
        return checked_exact(self.sample, self._problem, lambda: self._by_rows)

    @cached_property
    def _mixtures(self) -> MixtureSearch:
        return MixtureSearch(self._problem.afresh())

    def _no_mixture(self, count: int | None) -> str | None:
        if self._problem.recurs and "self_taught" not in self._models:
            return "the settings rule out model=self_taught"
        return self._no_room(count or 2)

    def _no_room(self, count: int) -> str | None:
        if count > MOST_REGIMES and not self._problem.recurs:
            return "the segments are too many"
        fewest = min(len(rows) for _, rows in self.referee.rows)
        return "the runs are too short" if fewest < 2 * count and not self._problem.recurs else None

    def _entrant(
        self, kind: str, found: InitialSegmentation, start: Callable[[Problem], InitialSegmentation]
    ) -> Entrant:
        def finish() -> InitialSegmentation:
            return found if self.sample is self._problem else start(self._problem)

        return Entrant(kind, self.referee.scored(found.paths), finish)

    def _mixture(self, kind: str, found: Candidate) -> Entrant:
        taken = [(self.chosen[index], rows) for index, rows in self.referee.rows]
        finish = partial(_if_supported, partial(self._mixtures.conclusion, found))
        paths = self._mixtures.paths(found, taken)
        return Entrant(kind, paths, finish, each_run=found.scale.each_run)


def _if_supported(conclusion: Callable[[], InitialSegmentation]) -> InitialSegmentation | str:
    found = conclusion()
    return found if found.supported else "it does as well on noise"
