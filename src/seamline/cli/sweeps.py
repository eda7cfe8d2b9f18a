"""What a sweep's jobs scored, and which of them won."""

import csv
import io
import logging
import shutil
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from omegaconf import DictConfig

from seamline.atomic import atomic_write
from seamline.errors import SeamlineError, log
from seamline.words import printable

# Optuna's sweeper writes this into Hydra's folder, which is not `output`.
_RESULTS = "optimization_results.yaml"
_REMEDIES = {
    "Could not find 'hydra/sweeper/optuna'": (
        "Optuna's sweeper is an optional package. Install it with: pip install 'seamline[optuna]'"
    ),
    "does not support sweep type": (
        "only Optuna can search an interval. Add +sweep=optuna, or list the values."
    ),
    "No trials are completed": "every trial failed, so none is best. Their errors say why.",
}


class HopelessSweep(SeamlineError):
    """Every further trial would fail in the same way."""


def needs_score(command: str, sweeper: DictConfig) -> bool:
    """Whether the sweeper is Optuna's, which is refused where it would choose wrongly."""
    if "direction" not in sweeper:
        return False
    if command != "train":
        raise HopelessSweep(
            f"{command} has no score for Optuna to choose by. Use --multirun without its sweeper."
        )
    if getattr(sweeper.direction, "name", sweeper.direction) != "maximize":
        raise HopelessSweep(
            "a higher held-out score is better. Set hydra.sweeper.direction=maximize."
        )
    return True


@contextmanager
def explaining_sweeper() -> Iterator[None]:
    """Put Hydra's and Optuna's complaints about a sweep in one line, with the remedy."""
    logging.getLogger("optuna.storages").setLevel(logging.WARNING)  # it announces every study
    try:
        yield
    except Exception as error:
        for complaint, line in _REMEDIES.items():
            if complaint in str(error):
                raise SeamlineError(line) from None
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        in_storage = frame.f_globals.get("__name__", "").startswith("optuna.storages")
        if in_storage and isinstance(error, AssertionError):
            raise SeamlineError(
                "Optuna 2 cannot store a study with SQLAlchemy 2. Leave hydra.sweeper.storage "
                "unset, or pip install 'sqlalchemy<2'."
            ) from None
        raise


class Scored(NamedTuple):
    """A training's held-out score, the checksum of what it held out, and its file."""

    value: float
    checksum: int
    checkpoint: str


@dataclass
class Trial:
    """One job. It has no score if it failed, or held nothing out."""

    job: int
    settings: str
    score: Scored | None = None


@dataclass
class Trials:
    """Those that ran in this process. `folder` holds a folder for each."""

    folder: Path = Path()
    started: list[Trial] = field(default_factory=list)

    def ranked(self) -> list[tuple[Trial, Scored]]:
        """Those with a score, best first; of equals, the earliest, as Optuna has it."""
        scored = [(trial, trial.score) for trial in self.started if trial.score]
        return sorted(scored, key=lambda pair: -pair[1].value)

    def conclude(self, hydras_folder: Path) -> None:
        """Write the table and name the winner, if there are scores."""
        if not (ranked := self.ranked()):
            return
        if (hydras_folder / _RESULTS).exists():
            shutil.move(hydras_folder / _RESULTS, self.folder / _RESULTS)
        table = csv.writer(text := io.StringIO(), lineterminator="\n")
        table.writerow(["job", "score", "checkpoint", "settings"])
        table.writerows([it.job, by.value, by.checkpoint, it.settings] for it, by in ranked)
        table.writerows([it.job, "", "", it.settings] for it in self.started if not it.score)
        with atomic_write(path := self.folder / "trials.csv") as file:
            file.write(text.getvalue().encode(errors="backslashreplace"))
        print(f"\nTrials:     {path}")
        if len({score.checksum for _, score in ranked}) > 1:
            log.warning(
                "the jobs held out different data, so their scores cannot be compared. "
                "To find a best one, give all the same data, known regimes and holdout."
            )
            return
        best, score = ranked[0]
        equals = sum(other.value == score.value for _, other in ranked) - 1
        tied = f", as did {equals} more" if equals else ""
        print(f"Best:       job {best.job} scored {score.value:.4f}{tied}")
        print(f"Settings:   {printable(best.settings)}\nCheckpoint: {score.checkpoint}")
