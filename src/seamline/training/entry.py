"""The "seamline" entry of a checkpoint, as training writes it and takes it up again."""

from dataclasses import asdict, dataclass
from typing import Any

from seamline.data.categories import Categories
from seamline.errors import SeamlineError
from seamline.init.build import Initialised
from seamline.model.checkpoint import FORMAT, Checkpoint, restore, stored
from seamline.model.start import InitialPath
from seamline.result import InitialiserChoice
from seamline.training.datamodule import SeamlineDataModule
from seamline.training.plateaus import Progress
from seamline.training.teaching import Stages

#: What `review` finds.
FINDINGS = ("ranges", "doubt", "forecaster")


@dataclass
class Entry:
    """All that a module needs to go on."""

    start: Initialised
    columns: list[str]
    categories: Categories
    progress: Progress
    stages: Stages
    self_teaching: bool
    findings: dict[str, Any]

    def write(
        self,
        checkpoint: Checkpoint,
        data: SeamlineDataModule,
        settings: dict[str, Any],
        finished: bool,
    ) -> None:
        """The checkpoint's weights become those of the network that users get."""
        start = self.start
        shown, spare = start.shown, start.network if start.falls_back else start.fallback
        if finished and not start.falls_back:
            spare = None  # nothing collapsed, so the file need not hold the earlier weights
        checkpoint["state_dict"] = shown.state_dict(prefix="network.")
        checkpoint["seamline"] = {
            "format_version": FORMAT,
            **stored(shown, self.columns, self.categories)["seamline"],
            "count_scores": start.count_scores,
            "initialiser": start.initialiser and start.initialiser._asdict(),
            "names": start.names,
            "held_out": self.stages.held_out,
            "labelled": list(map(tuple, data.labelled)),
            "settings": settings,
            **self.findings,
            "training": {
                "finished": finished,
                "rows": sum(len(run) for run in data.runs),
                "held_out": data.held_out,
                "initial_paths": {index: asdict(path) for index, path in start.paths.items()},
                "progress": asdict(self.progress),
                "stages": asdict(self.stages),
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
    def read(cls, checkpoint: Checkpoint, where: object) -> "Entry":
        network, own = restore(checkpoint, where), checkpoint["seamline"]
        training = own["training"]
        spare = training["spare"] and restore(training["spare"], where)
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
        )
        return cls(
            start,
            own["columns"],
            own["categories"],
            Progress(**training["progress"]),
            Stages(**training["stages"]),
            training["self_teaching"],
            {key: own[key] for key in FINDINGS},
        )


def check_resumable(checkpoint: Checkpoint, where: object, data: SeamlineDataModule) -> None:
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
