"""A trained model, as its user holds it."""

import os
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from seamline.checks import check_whole
from seamline.data import (
    Series,
    check_binary,
    check_counts,
    check_segments,
    is_single,
    match_columns,
)
from seamline.errors import SeamlineError, log
from seamline.model import checkpoint as _checkpoint
from seamline.model.checkpoint import Checkpoint
from seamline.model.inference import Inference, infer
from seamline.scores import label_changepoints
from seamline.segmentation import Segmentation
from seamline.words import listed

_FEW_ROWS = 5
_VALUE_CHECKS = {"poisson": check_counts, "bernoulli": check_binary}


def check_values(emission: str, series: Series) -> None:
    if emission in _VALUE_CHECKS:
        _VALUE_CHECKS[emission](series)


class Model:
    """What `seamline.fit` and `seamline.load` return.

    Attributes:
        columns: The channels that it reads, by name.
        regimes: How many regimes it has.
        count_scores: The score of each number that training considered, if it had to choose.
    """

    def __init__(self, checkpoint: Checkpoint, where: object = "the checkpoint") -> None:
        self._checkpoint = checkpoint
        self._network = _checkpoint.restore(checkpoint, where)
        self.columns: list[str] = list(checkpoint["seamline"]["columns"])
        self.regimes: int = self._network.architecture.regimes
        self.count_scores: dict[int, float] = dict(checkpoint["seamline"].get("count_scores", {}))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the checkpoint. An earlier file is replaced only once the new one is whole."""
        _checkpoint.write(self._checkpoint, path)

    def to(self, device: str | torch.device) -> "Model":
        """Run the networks on `device` from now on."""
        self._network.to(device)
        return self

    def segment(self, data: Any, *, partial: bool = False, **reading: Any) -> Any:
        """A `Segmentation` of one series, or a list of them for several.

        Args:
            data: Anything that `seamline.read` takes. Columns are matched by name.
            partial: Whether a run may start late or stop early.
            reading: Further settings of `seamline.read`, such as `id`.
        """
        runs = match_columns(data, self.columns, **reading)
        for run in runs:
            check_values(self._network.architecture.emission, run)
        results = self._results(runs, partial)
        doubtful = [result for result in results if result.warnings]
        for result in doubtful[:3]:
            for warning in result.warnings:
                log.warning("%s: %s", result.series.name, warning)
        if len(doubtful) > 3:
            log.warning("%d more series have warnings; see each result's.", len(doubtful) - 3)
        return results[0] if len(results) == 1 and is_single(data) else results

    def simulate(self, rows: int, count: int = 1, seed: int = 0) -> list[Series]:
        """Draw `count` new runs from a `dynamics` model. Their labels are their regimes."""
        network, sizes = self._network, self._network.architecture
        if sizes.widths:
            raise SeamlineError('only model="dynamics" can simulate. Train with that model.')
        check_whole("rows", rows, 1 if sizes.free else self.regimes)
        check_whole("count", count, 1)
        (prior,) = network.prior.posterior(torch.zeros(1, rows, self.regimes))
        paths = np.stack(list(prior.sample_paths(count, np.random.default_rng(seed))))
        device, runs = network.temper.device, np.arange(count)
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            states = torch.randn(count, rows, sizes.state).to(device)
            for row in range(rows):
                drawn = network.transition.draw(states[:, :row], states[:, row])
                # Outside the states of training the networks know nothing, and could run away.
                states[:, row] = drawn[runs, paths[:, row]].clamp(-30, 30)
            cells = network.emission.draw(states).cpu().double().numpy()
        values = cells[runs[:, None], np.arange(rows), paths]
        if not network.emission.raw:
            values = values * network.scaling.scale.tolist() + network.scaling.centre.tolist()
        return [
            Series(values[run], f"simulated-{run}", list(self.columns), labels=paths[run])
            for run in runs
        ]

    def __repr__(self) -> str:
        order = "in any order" if self._network.architecture.free else "in order"
        return f"Model({self.regimes} regimes {order}, columns={self.columns})"

    def _results(self, runs: list[Series], partial: bool) -> list[Segmentation]:
        ordered = not (partial or self._network.architecture.free)
        if ordered and (short := next((run for run in runs if len(run) < self.regimes), None)):
            check_segments(self.regimes, short)
        found = infer(self._network, runs, partial)
        return [self._result(*pair, ordered) for pair in zip(runs, found, strict=True)]

    def _result(self, run: Series, found: Inference, ordered: bool) -> Segmentation:
        typical, path = self._network.typical, found.path
        changepoints = label_changepoints(path)
        spans = list(pairwise([0, *changepoints, len(run)]))
        warnings, distances = [], None
        if typical.known:
            verdicts = [
                typical.judge(found.scores[first:last], path[first]) for first, last in spans
            ]
            distances = np.array([distance for distance, _ in verdicts])
            unlike = [
                f"{first + rows.start} to {first + rows.stop - 1}"
                for (first, _), (_, rows) in zip(spans, verdicts, strict=True)
                if rows
            ]
            if unlike:
                warnings.append(f"Rows {listed(unlike, 4)} are unlike what training saw.")
        squeezed = max(_FEW_ROWS, self._network.architecture.min_length)
        brief = [str(at) for at, (first, last) in enumerate(spans) if last - first <= squeezed]
        if brief and ordered and len(spans) > 1:
            warnings.append(
                f"Regime {listed(brief, 4)} got {squeezed} rows or fewer, and may not occur. "
                "Try fewer segments or, for a run that is not complete, partial=true."
            )
        unscored = np.isnan(found.scores)
        found.scores[unscored] = typical.mean.cpu().numpy()[path[unscored]]
        return Segmentation(
            series=run,
            changepoints=changepoints,
            regimes=path,
            regime_probs=found.posterior.regime_probs,
            change_probs=found.posterior.change_probs,
            count_scores=dict(self.count_scores),
            row_scores=found.scores,
            segment_scores=distances,
            states=found.states,
            reconstruction=found.reconstruction,
            warnings=warnings,
            _sampler=found.posterior.sample,
            _ordered=ordered,
        )
