"""The judge's score of runs that a model did not train on."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from seamline.config import TaskConfig
from seamline.data.series import Series, spread_over
from seamline.init.excerpts import excerpts
from seamline.init.initialiser import Paths
from seamline.init.judge import Judge, path_cost, run_share
from seamline.model.inference import infer
from seamline.model.network import Network
from seamline.model.scaling import Scaling

_MOST_RUNS, _MOST_CELLS = 32, 400_000

_Values = list[Float[np.ndarray, "time channel"]]


class HeldOutJudge:
    """Scores new runs by what they add to the judge's sums over a sample of the `training` runs.

    Alone, they would have Gaussians fitted to themselves, and any further regime would gain.
    """

    def __init__(self, network: Network, training: Sequence[Series], partial: bool) -> None:
        self._network, self._partial = network, partial
        # Not the network's own scaling, or each model would be judged on other numbers.
        self._scaling = Scaling(len(training[0].columns))
        values = [run.values for run in _sample(training)]
        self._scaling.learn(values, outliers=TaskConfig.outliers, drift=False)
        self._values, self._paths = self._segmented(training)

    def __call__(self, runs: Sequence[Series]) -> float:
        """In nats a row; higher is better."""
        values, paths = self._segmented(runs)
        judge, together = Judge([*self._values, *values]), [*self._paths, *paths]
        weight = sum(map(len, self._paths)) / sum(map(len, paths))

        def added(before: float, after: float) -> float:
            return after + weight * (after - before)

        gain = added(Judge(self._values).gain(self._paths), judge.gain(together))
        cost = added(path_cost(self._paths), path_cost(together))
        return judge._witnesses * gain * (1 - run_share(together)) - cost

    def _segmented(self, runs: Sequence[Series]) -> tuple[_Values, Paths]:
        runs = _sample(runs)
        found = infer(self._network, runs, self._partial)
        parts = excerpts([len(run) for run in runs], _MOST_CELLS // len(runs[0].columns))
        values = [self._scaling(runs[at].values[rows]).values.numpy() for at, rows in parts]
        return values, [found[at].path[rows].copy() for at, rows in parts]


def _sample(runs: Sequence[Series]) -> list[Series]:
    return [runs[index] for index in spread_over(runs, _MOST_RUNS, _MOST_CELLS)]
