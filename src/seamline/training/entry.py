"""The "seamline" entry of a checkpoint, as training writes it and takes it up again."""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch

from seamline.config import ModelConfig, TaskConfig
from seamline.data.categories import Categories
from seamline.errors import SeamlineError
from seamline.init.build import Initialised
from seamline.model import Model
from seamline.model.checkpoint import FORMAT, Checkpoint, restore, stored
from seamline.model.start import InitialPath
from seamline.model.targets import modules_in
from seamline.result import InitialiserChoice, Standing
from seamline.training.datamodule import SeamlineDataModule
from seamline.training.objectives import Labelled, Schedules
from seamline.training.review import FINDINGS, review
from seamline.training.saving import going_on_without


@dataclass
class Entry:
    """All that a module needs to go on."""

    start: Initialised
    columns: list[str]
    categories: Categories
    self_teaching: bool
    schedules: Schedules = field(default_factory=dict)
    findings: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(FINDINGS))
    #: The reader's settings that new data are to be read with, and the rows a second.
    reading: dict[str, Any] = field(default_factory=dict)
    rate: float | None = None
    # The rest is not saved.
    #: The runs that `start.paths` are of.
    data: SeamlineDataModule | None = None
    #: When resuming: the task that the start was found for.
    task: TaskConfig | None = None
    reviewed_at: int | None = None

    @classmethod
    def new(cls, start: Initialised, config: ModelConfig, data: SeamlineDataModule) -> "Entry":
        entry = cls(start, data.columns, data.categories, config.self_teaching, data=data)
        return replace(entry, reading=data.reading, rate=data.rate)

    @property
    def kind(self) -> str:
        """As `ModelConfig.kind`."""
        return "self_taught" if self.self_teaching else self.start.network.architecture.family

    def adopt(self, data: SeamlineDataModule) -> None:
        """Take the model to these runs, which may be others than it started on."""
        inputs = self.start.network.architecture.covariates.input_columns
        data.keep(self.columns, self.categories, inputs, self.rate)
        if data is not self.data:
            self.start.paths = {}

    def begin_again(self) -> None:
        self.schedules, self.reviewed_at = {}, None

    def review(self, step: int, data: SeamlineDataModule, partial: bool) -> None:
        if self.reviewed_at != step:
            self.findings, self.reviewed_at = dict.fromkeys(FINDINGS), step
            with going_on_without("the review of the training runs"):
                self.findings = review(self.start, data.training_runs, partial)

    def model(self) -> Model:
        """A copy of the network that users would get now. Its parts are imported already."""
        checkpoint = self._for_users()
        checkpoint["seamline"]["training"] = {"self_teaching": self.self_teaching}
        with torch.inference_mode(False):
            return Model(checkpoint, trust=list(modules_in(checkpoint["seamline"]["architecture"])))

    def _for_users(self) -> Checkpoint:
        start, checkpoint = self.start, stored(self.start.shown, self.columns, self.categories)
        checkpoint["seamline"] |= {
            "format_version": FORMAT,
            "count_scores": start.count_scores,
            "initialiser": start.initialiser and start.initialiser._asdict(),
            "contest": [list(each) for each in start.standings],
            "names": start.names,
            "held_out": self.schedules.get(Labelled.name, {}).get("held_out"),
            "reading": self.reading,
            "rate": self.rate,
            **self.findings,
        }
        return checkpoint

    def write(
        self,
        checkpoint: Checkpoint,
        data: SeamlineDataModule,
        settings: dict[str, Any],
        finished: bool,
    ) -> None:
        """The checkpoint's weights become those of the network that users get."""
        if self.reviewed_at != checkpoint["global_step"]:
            self.findings.update(forecaster=None, reach=None)  # they are those of earlier weights
        start = self.start
        shown, spare = start.shown, start.network if start.falls_back else start.fallback
        if finished and not start.falls_back:
            spare = None  # nothing collapsed, so the file need not hold the earlier weights
        checkpoint["state_dict"] = shown.state_dict(prefix="network.")
        checkpoint["seamline"] = {
            **self._for_users()["seamline"],
            "labelled": list(map(tuple, data.labelled)),
            "settings": settings,
            "training": {
                "finished": finished,
                "rows": sum(len(run) for run in data.runs),
                "held_out": data.held_out,
                "initial_paths": {index: asdict(path) for index, path in start.paths.items()},
                "schedules": deepcopy(self.schedules),
                "self_teaching": self.self_teaching,
                "falls_back": start.falls_back,
                "spare": spare and stored(spare, self.columns, self.categories),
                "supported": start.supported,
                "gap": start.gap,
                "variation": start.variation,
                "labels": data.labels and data.labels.checksum,
            },
        }

    @classmethod
    def read(cls, checkpoint: Checkpoint, where: object, trust: Collection[str]) -> "Entry":
        network, own = restore(checkpoint, where, trust), checkpoint["seamline"]
        training = own["training"]
        spare = training["spare"] and restore(training["spare"], where, trust)
        if training["falls_back"]:
            network, spare = spare, network
        start = Initialised(
            network,
            {index: InitialPath(**path) for index, path in training["initial_paths"].items()},
            own["count_scores"],
            own["initialiser"] and InitialiserChoice(**own["initialiser"]),
            own["names"],
            training["gap"],
            training["variation"],
            spare,
            training["falls_back"],
            training["supported"],
            [Standing(*each) for each in own.get("contest", [])],
        )
        return cls(
            start,
            own["columns"],
            own["categories"],
            training["self_teaching"],
            deepcopy(training["schedules"]),
            {key: own.get(key) for key in FINDINGS},
            own.get("reading", {}),
            own.get("rate"),
        )

    def resume(
        self, checkpoint: Checkpoint, where: object, data: SeamlineDataModule, task: TaskConfig
    ) -> None:
        _check_resumable(checkpoint, where, data)
        earlier = checkpoint.get("hyper_parameters", {})
        settled = vars(task).keys() & earlier.keys() - {"seed", "partial"}
        self.data, self.task = data, replace(task, **{key: earlier[key] for key in settled})


def _check_resumable(checkpoint: Checkpoint, where: object, data: SeamlineDataModule) -> None:
    columns, training = checkpoint["seamline"]["columns"], checkpoint["seamline"]["training"]
    if (columns, training["rows"]) != (data.columns, sum(map(len, data.runs))):
        raise SeamlineError(
            f"{where} was trained on other data ({training['rows']:,} rows of "
            f"{len(columns)} channels). Give the same data, or train afresh without resume."
        )
    if training["labels"] != (data.labels and data.labels.checksum):
        raise SeamlineError(
            f"{where} was trained with other known regimes or another order. Give the same, "
            "or train afresh without resume."
        )
    if "optimizer_states" not in checkpoint:
        raise SeamlineError(f"{where} holds only weights, so it cannot be resumed.")
