"""A trained model, as its user holds it."""

import os
from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.special import softmax

from seamline.chain import OrderedPrior
from seamline.checks import check_whole
from seamline.data import Series, check_segments, is_single
from seamline.data.categories import indicator_names, one_hot
from seamline.data.labelled import Labelled
from seamline.data.matching import Wanted
from seamline.data.resampling import at_rate
from seamline.errors import SeamlineError, log
from seamline.model.architecture import Architecture
from seamline.model.change_probs import shown_change_probs
from seamline.model.checkpoint import Checkpoint, read_checkpoint, restore, write_checkpoint
from seamline.model.dynamics.family import Dynamics
from seamline.model.dynamics.tied.network import Tied
from seamline.model.dynamics.walk import drawing, simulated
from seamline.model.forecast.forecaster import Forecaster
from seamline.model.forecast.inputs import future_inputs
from seamline.model.forecast.networks import futures
from seamline.model.forecast.recorded import forecaster_of
from seamline.model.forecast.rollout import Rollout
from seamline.model.imputation import imputed
from seamline.model.inference import Inference, infer
from seamline.model.learned import LearnedRegimes
from seamline.model.likelihood import log_prob
from seamline.model.limits import check_room, stepped_rows
from seamline.model.network import Network, Reach
from seamline.model.outages import outage_warnings, outages_in
from seamline.model.own_rows import in_own_rows
from seamline.model.ranges import ChannelRanges
from seamline.model.reach import measure
from seamline.model.stream import Stream
from seamline.model.stream.rows import Intake
from seamline.model.support import Support
from seamline.model.targets import trusted
from seamline.model.verdict import against_training, squeezed_regimes
from seamline.result import HeldOut, InitialiserChoice, Standing
from seamline.scores import label_changepoints
from seamline.segmentation import Segmentation
from seamline.threads import sleeping_threads
from seamline.torch_state import usual_torch

_DOUBT = "This model explains no more than one regime would: {}."


class Model:
    """What `seamline.fit` and `seamline.load` return.

    Attributes:
        columns: The channels that it reads, by name.
        inputs: The columns that explain them, if any do.
        regimes: How many regimes it has.
        names: Each regime's name, by its number.
        description: Which model it is, and whether self-training improved on its start.
        held_out: How it named labels that were held out of training, if any were.
        count_scores: The score of each number that training considered, if it had to choose.
        initialiser: The `name` of the one that training started from and the `reason`, if known.
        contest: Each kind of start that competed, from the winner down: its `name`, `score` and
            number of `regimes`, and a `note` on what spoke against it.
    """

    @usual_torch()
    def __init__(
        self, checkpoint: Checkpoint, where: object = "the checkpoint", trust: Collection[str] = ()
    ) -> None:
        self._checkpoint = checkpoint
        self._network = restore(checkpoint, where, trust)
        reach = checkpoint["seamline"].get("reach")
        self._network.measured = Reach(*reach) if reach else measure(self._network)
        self.columns: list[str] = list(checkpoint["seamline"]["columns"])
        self.inputs: list[str] = self._network.architecture.covariates.input_columns
        self._categories: dict[str, list[str]] = checkpoint["seamline"].get("categories", {})
        remembered = checkpoint["seamline"].get("reading", {})
        self._wanted = Wanted(self.columns, self.inputs, self._categories, remembered)
        self._rate: float | None = checkpoint["seamline"].get("rate")
        self.regimes: int = self._network.architecture.shown_regimes
        ranges = checkpoint["seamline"].get("ranges")
        self._ranges = ChannelRanges(**ranges) if ranges else None
        doubt = checkpoint["seamline"].get("doubt")
        self._doubts = [_DOUBT.format(doubt)] if doubt else []
        self._doubts += filter(None, [checkpoint["seamline"].get("disagreement")])
        self.description = _described(self._network.architecture, checkpoint["seamline"])
        self.count_scores: dict[int, float] = dict(checkpoint["seamline"].get("count_scores", {}))
        chosen = checkpoint["seamline"].get("initialiser")
        self.initialiser = InitialiserChoice(**chosen) if chosen else None
        self.contest = [Standing(*each) for each in checkpoint["seamline"].get("contest", [])]
        names = checkpoint["seamline"].get("names") or map(str, range(self.regimes))
        self.names: list[str] = list(names)
        held = checkpoint["seamline"].get("held_out")
        self.held_out = HeldOut(np.array(held["confusion"]), held["source"]) if held else None
        self._labelled = [Labelled(*run) for run in checkpoint["seamline"].get("labelled", [])]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the checkpoint. An earlier file is replaced only once the new one is whole."""
        write_checkpoint(self._checkpoint, path)

    def to(self, device: str | torch.device) -> "Model":
        """Run the networks on `device` from now on."""
        if str(device).startswith("mps"):
            raise SeamlineError("a Mac's GPU (MPS) has no float64. Leave the model on the CPU.")
        self._network.to(device)
        return self

    def segment(self, data: Any, *, partial: bool = False, **reading: Any) -> Any:
        """A `Segmentation` of one series, or a list for a list, folder, glob or several series.

        Args:
            data: Anything that `seamline.read` takes. Columns are matched by name.
            partial: Whether a run may start late or stop early.
            reading: Further settings of `seamline.read`, such as `id`. If `columns` names only
                some of the model's channels, it goes on without the others.
        """
        runs = self._checked(data, **reading)
        results = self._results(runs, partial)
        for doubt in self._doubts:
            log.warning("%s", doubt)
        doubtful = [result for result in results if result.warnings != self._doubts]
        for result in doubtful[:3]:
            for warning in result.warnings[len(self._doubts) :]:
                log.warning("%s: %s", result.series.name, warning)
        if len(doubtful) > 3:
            log.warning("%d more series have warnings; see each result's.", len(doubtful) - 3)
        return results[0] if len(results) == 1 and is_single(data) else results

    def log_prob(
        self, runs: Any, draws: int = 16, *, partial: bool = False, seed: int = 0, **reading: Any
    ) -> Any:
        """A lower bound on the log density of each run: in nats, and in the data's own units.

        It is a float for one run, and an array where `segment` gives a list. Missing cells are
        left out, and spikes are not.

        Args:
            runs: Anything that `segment` takes.
            draws: How many draws of the states are weighed. More give a higher bound.
            partial: Whether a run may start late or stop early.
            seed: The same one gives a run the same figure, whatever runs come with it.
            reading: Further settings of `seamline.read`, such as `id`.
        """
        if reason := self._why_no_likelihood():
            raise SeamlineError(f"{reason}.")
        draws, found = check_whole("draws", draws, 1), []
        self._check_lengths(series := at_rate(self._checked(runs, **reading), self._rate), partial)
        with sleeping_threads():
            for run in map(one_hot, series):
                with drawing(seed) as rng:
                    found.append(log_prob(self._network, run, draws, partial, rng))
        return found[0] if len(found) == 1 and is_single(runs) else np.array(found)

    def impute(
        self, run: Any, count: int = 200, seed: int = 0, *, partial: bool = False
    ) -> Float[np.ndarray, "count row channel"]:
        """Copies of `run` whose missing cells are drawn, given the rows on both sides.

        The channels are in the order of `columns`. A category is given as its number.

        Args:
            run: One series, as `segment` takes it.
            count: How many copies to draw.
            seed: The same one gives the same draws.
            partial: Whether the run may start late or stop early.
        """
        if not isinstance(network := self._network, Tied):
            raise SeamlineError(
                "only model=dynamics, with its encoder 'tied' and without labels, can impute: no "
                "other model carries its state through a gap."
            )
        series, count = self._one(run, "an imputation"), check_whole("count", count, 1)
        if at_rate([series], self._rate, quietly=True)[0] is not series:
            raise SeamlineError(
                f"{series.name} has another rate than the model, which can fill only rows of its "
                f"own. Read it with resample={self._rate:.6g}."
            )
        check_room(count, "copies", len(series), 16 * series.values.size)
        self._check_lengths([series], partial)
        support = Support(network, self.columns, self._categories)
        with drawing(seed) as rng, sleeping_threads():
            return imputed(network, support, series, count, partial, rng)

    @usual_torch()
    def stream(
        self, *, partial: bool = False, resume: str | os.PathLike[str] | None = None
    ) -> Stream:
        """Segment one run as its rows arrive.

        Args:
            partial: Whether the stream may join the run late, or leave it early.
            resume: A file that `Stream.save` wrote, to go on from there.
        """
        for doubt in self._doubts:
            log.warning("%s", doubt)
        time_column = self._checkpoint["seamline"].get("settings", {}).get("data.time")
        intake = Intake(self._network, self.columns, self._categories, time_column)
        return Stream(self._network, intake, self._ranges, partial, resume)

    def forecast(
        self,
        run: Any,
        rows: int = 50,
        count: int = 200,
        seed: int = 0,
        *,
        inputs: Any = None,
        partial: bool = False,
    ) -> Float[np.ndarray, "count row channel"]:
        """Draws of the rows after `run`, in its units, from a `dynamics` model.

        The channels are in the order of `columns`. A category is given as its number.

        Args:
            run: One series so far, as `segment` takes it.
            rows: How far to look ahead.
            count: How many futures to draw.
            seed: The same one gives the same draws.
            inputs: If the model has any, a frame or array of their values at the coming rows.
            partial: Whether a run of ordered regimes may have started late.
        """
        return self._futures(run, rows, count, seed, inputs, partial)[0]

    def ended_by(
        self,
        run: Any,
        rows: int = 50,
        count: int = 200,
        seed: int = 0,
        *,
        inputs: Any = None,
        partial: bool = False,
    ) -> Float[np.ndarray, " row"]:
        """For each coming row, the probability that the current regime has ended by then.

        It is the share of the futures that `forecast` draws with the same arguments. The last
        regime of an ordered model never ends.
        """
        return self._futures(run, rows, count, seed, inputs, partial)[1].mean(0)

    def simulate(self, rows: int, count: int = 1, seed: int = 0) -> list[Series]:
        """Draw `count` new runs from a `dynamics` model without inputs, labelled by regime."""
        network, rows = self._dynamics("simulate"), stepped_rows(rows)
        count = check_whole("count", count, 1)
        check_room(count, "runs", rows, 4 * rows * network.numbers_a_row())
        values, paths = simulated(network, rows, count, seed)
        paths = self._network.prior.codes[paths] // self._network.prior.phases
        columns = indicator_names(self.columns, self._categories)
        return [
            Series(values[run], f"simulated-{run}", list(columns), labels=paths[run])
            for run in range(count)
        ]

    @property
    def network(self) -> Network:
        """The `torch.nn.Module`, with its `encoder`, `transition`, `emission` and `prior`."""
        return self._network

    @property
    def switches(self) -> Float[np.ndarray, "regime regime"]:
        """[i, j] is the chance that regime j comes next, once a segment of regime i ends."""
        return self._learned.switches

    def durations(self, rows: int) -> Float[np.ndarray, "regime row"]:
        """[i, n - 1] is the chance that a segment of regime i lasts n rows, for n up to `rows`."""
        return self._learned.durations(stepped_rows(rows))

    @usual_torch()
    def change_weights(self, rows: int) -> Float[np.ndarray, " row"]:
        """The weight w on a change at each row of an ordered run of this length. Its mean is 1."""
        if not isinstance(prior := self._network.prior, OrderedPrior):
            raise SeamlineError(
                "regimes that recur have no w over a run. See switches and durations, or train "
                "with segments."
            )
        position = torch.arange(check_whole("rows", rows, 1), dtype=torch.float64) / rows
        return rows * softmax(prior.log_w(position).double().numpy(force=True))

    def __repr__(self) -> str:
        regimes = f"{self.regimes} regimes {self._network.prior.order}"
        return f"Model({regimes}, {self._network.architecture.family}, columns={self.columns})"

    def _matched(self, data: Any, **reading: Any) -> list[Series]:
        return self._wanted.matched(data, **reading)

    def _checked(self, data: Any, **reading: Any) -> list[Series]:
        runs = self._matched(data, **reading)
        for run, part in product(map(one_hot, runs), self._network.parts):
            part.check_series(run)
        return runs

    def _one(self, data: Any, what: str) -> Series:
        run, *others = self._checked(data)
        if others:
            raise SeamlineError(f"{what} is of one run, not {1 + len(others):,}. Give one.")
        return run

    def _dynamics(self, task: str) -> Dynamics:
        if not isinstance(self._network, Dynamics):
            raise SeamlineError(f"only model=dynamics can {task}. Train with that model.")
        return self._network

    def _why_no_likelihood(self) -> str | None:
        if not self._network.is_density:
            return "only model=dynamics, trained without labels, has a likelihood"
        if self._categories and not self._network.emission.raw:
            return "categories beside real numbers have no likelihood: they are modelled as numbers"
        return None

    @cached_property
    def _learned(self) -> LearnedRegimes:
        return LearnedRegimes(self._network)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_learned"}

    @cached_property
    def _forecaster(self) -> Forecaster | None:
        return forecaster_of(self._dynamics("forecast"), self._checkpoint["seamline"])

    def _futures(
        self, data: Any, rows: int, count: int, seed: int, inputs: Any, partial: bool
    ) -> tuple[Float[np.ndarray, "count row channel"], Bool[np.ndarray, "count row"]]:
        network = self._dynamics("forecast")
        rows, count = stepped_rows(rows), check_whole("count", count, 1)
        # Beside its rows, twice over, a future holds a few hundred numbers for each channel.
        check_room(count, "futures", rows, 16 * (rows + 200) * network.architecture.channels)
        future = future_inputs(inputs, rows, network.architecture.covariates)
        run = one_hot(*at_rate([self._one(data, "a forecast")], self._rate))
        support = Support(network, self.columns, self._categories)
        with drawing(seed) as rng, sleeping_threads():
            if network.forecasts_itself and not self._checkpoint["seamline"].get("forecaster"):
                return futures(network, support, run, future, count, partial, rng)
            rollout = Rollout(network, self._forecaster, support, run, partial, rng)
            values, ended = zip(*rollout.rows(future, count), strict=True)
        return np.stack(values, 1), np.stack(ended, 1)

    def _check_lengths(self, runs: Sequence[Series], partial: bool) -> None:
        prior = self._network.prior
        short = next((run for run in runs if len(run) < prior.regimes), None)
        if short and prior.visits_all(partial):
            check_segments(prior.regimes // prior.phases, short)
            raise SeamlineError(
                f"{short.name} has {len(short):,} rows, and this model needs {prior.phases} for "
                "each of its segments. Give a longer series, or partial=true."
            )

    def _results(self, runs: list[Series], partial: bool) -> list[Segmentation]:
        self._check_lengths(resampled := at_rate(runs, self._rate), partial)
        ordered = self._network.prior.visits_all(partial)
        with sleeping_threads():
            found = infer(self._network, list(map(one_hot, resampled)), partial, holds=True)
        return [
            self._result(run, in_own_rows(each, len(run)), ordered)
            for run, each in zip(runs, found, strict=True)
        ]

    def _result(self, run: Series, found: Inference, ordered: bool) -> Segmentation:
        baseline, path = self._network.baseline, found.path
        changepoints = label_changepoints(path)
        spans = list(pairwise([0, *changepoints, len(run)]))
        distances, unlike = against_training(baseline, found, spans)
        outages, sizes = outages_in(found.in_outage, 1), self._network.architecture
        warnings = self._doubts + outage_warnings(outages, run) + unlike
        if ordered:
            warnings += squeezed_regimes(sizes, self.names, found, spans)
        if self._ranges:
            warnings += self._ranges.warnings((hot := one_hot(run)).values, hot.columns)
        starts = {stop: first for first, stop in outages.tolist()}
        unscored = np.isnan(found.scores)
        found.scores[unscored] = baseline.mean.cpu().numpy()[path[unscored]]
        return Segmentation(
            series=run,
            changepoints=changepoints,
            regimes=path,
            regime_probs=found.posterior.regime_probs,
            change_probs=shown_change_probs(found.posterior, changepoints, starts),
            strengths=found.strengths,
            names=list(self.names),
            count_scores=dict(self.count_scores),
            row_scores=found.scores,
            segment_scores=distances,
            initialiser=self.initialiser,
            held_out=self.held_out,
            states=found.states,
            state_std=found.state_std,
            reconstruction=None if run.categories else found.reconstruction,
            season=self._season(run),
            warnings=warnings,
            _labelled=self._labelled,
            _learned=self._learned if self._network.is_density else None,
            _sampler=found.posterior.sample,
            _ordered=ordered and not sizes.order and len(spans) == self.regimes,
            _outages=starts,
        )

    def _season(self, run: Series) -> Float[np.ndarray, "time channel"] | None:
        covariates = self._network.architecture.covariates
        if not covariates.seasons:
            return None
        scaled = covariates(run)[:, covariates.shared :] * self._network.scaling.scale.tolist()
        widths = [len(self._categories.get(name, [name])) for name in self.columns]
        return scaled[:, np.cumsum(widths) - 1]


def _described(architecture: Architecture, own: dict[str, Any]) -> str:
    if not own.get("training", {}).get("self_teaching"):
        return architecture.family
    if architecture.encoder == "local":
        return "dynamics, self-taught; its start is kept"
    return "dynamics, self-taught; training improved on its start"


def load(path: str | os.PathLike[str], *, trust: Collection[str] = ()) -> Model:
    """Open a checkpoint. Nothing is imported or called only because the file names it.

    Args:
        path: A file, or a URL that fsspec can open.
        trust: The modules that may be imported for parts of your own, as `["mine"]`.
    """
    checkpoint = read_checkpoint(path)
    model = Model(checkpoint, path, trusted(trust))
    if not checkpoint["seamline"].get("training", {}).get("finished", True):
        log.warning("%s is from training that did not finish; resume it for the best result.", path)
    return model
