"""Runs a command under Hydra: its flags, its sweeps, and a folder for each job."""

import os
import sys
import traceback
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NoReturn, cast

from hydra import version
from hydra._internal import utils as hydras_main
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from seamline.atomic import fresh_folder
from seamline.cli import processes
from seamline.cli.commands import run
from seamline.cli.compose import (
    CONFIG_ERRORS,
    explain,
    schema_for,
    store_schemas,
)
from seamline.cli.composition import Composition
from seamline.cli.console import FAILURES, complain, is_helper_rank, notes
from seamline.cli.keys import refuse_unread
from seamline.cli.overrides import escape, of_job, protect, quote
from seamline.cli.sweeps import (
    HopelessSweep,
    Scored,
    Trial,
    Trials,
    explaining_sweeper,
    needs_score,
)
from seamline.config import TrainJob, config_folder, has_ranks, typed
from seamline.errors import SeamlineError
from seamline.location import local_folder, located


class _Parser(ArgumentParser):
    def add_argument(self, *names: Any, help: Any = None, **options: Any) -> Action:
        action = super().add_argument(*names, **options)
        action.help = help
        return action


@contextmanager
def _help_unchecked() -> Iterator[None]:
    """Python 3.14 checks each help text as it is added, and one of Hydra's is no string."""
    names = vars(hydras_main)  # only Hydra's own name for argparse is touched
    argparse, names["argparse"] = names["argparse"], SimpleNamespace(ArgumentParser=_Parser)
    try:
        yield
    finally:
        names["argparse"] = argparse


@_help_unchecked()  # throughout, since shell completion builds a second parser
def launch(command: str, arguments: list[str], header: str) -> bool:
    """Do what `arguments` ask, and say whether every job succeeded. `header` opens the help."""
    if processes.is_called_to_job():
        processes.do_job()
    parser, args = _parse(command, arguments)
    default_folder = fresh_folder(command)
    sweepable = {"data.path", "data.columns"} | ({"checkpoint"} if command != "train" else set())
    overrides = [protect(item, sweepable if args.multirun else ()) for item in args.overrides]
    ours = [f"hydra.sweep.dir={quote(str(default_folder))}", f"hydra.help.header={quote(header)}"]
    args.overrides = [*ours, *overrides]

    store_schemas(command)
    version.setbase("1.3")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors and does not print them
    job = _Job(command, default_folder, overrides)
    with _leaving_no_empty_folder(default_folder):
        try:
            with explaining_sweeper():
                hydras_main._run_hydra(args, parser, job, str(config_folder()), command)
        except SeamlineError:
            raise
        except (*CONFIG_ERRORS, ValueError) as error:
            raise explain(error, command, overrides) from None
        finally:
            job.trials.conclude(default_folder)  # after Ctrl-C too
    return not job.failed


def _parse(command: str, arguments: list[str]) -> tuple[ArgumentParser, Namespace]:
    def refuse(message: str) -> NoReturn:
        raise SeamlineError(f"{message}. Settings are key=value; see `seamline {command} --help`.")

    parser = hydras_main.get_args_parser()
    parser.error = refuse  # type: ignore[method-assign]
    args = parser.parse_intermixed_args(arguments)
    if args.resolve and not (args.cfg or args.help):
        refuse("--resolve goes with --cfg or --help")
    if sum(map(bool, (args.run, args.multirun, args.cfg, args.info, args.shell_completion))) > 1:
        refuse("give only one of --multirun, --cfg and --info")
    return parser, args


@dataclass
class _Job:
    """The function that Hydra calls for each config. A class, for launchers that pickle it."""

    command: str
    default_folder: Path
    overrides: list[str]
    launcher_pid: int = field(default_factory=os.getpid)
    failed: bool = False
    trials: Trials = field(default_factory=Trials)

    def __call__(self, config: DictConfig) -> float | None:
        # Errors end here. Hydra would add lines of its own, and of a sweep's show only the first.
        notes.forget()
        try:
            return self._run(config)
        except HopelessSweep as error:
            complain(error)
            sys.exit(1)  # a sweeper goes on after any exception
        except processes.JobFailed:
            pass
        except FAILURES as error:
            complain(error)
        except CONFIG_ERRORS as error:
            complain(explain(error, self.command, self.overrides))
        except Exception:
            traceback.print_exc()
        self.failed = True
        if os.getpid() != self.launcher_pid:
            raise RuntimeError("the job failed")  # only this reaches a launcher in another process
        return None

    def _run(self, config: DictConfig) -> float | None:
        hydra = HydraConfig.get()
        sweeping, swept = hydra.mode == RunMode.MULTIRUN, None
        schema = schema_for(self.command)
        if OmegaConf.get_type(config) is dict:  # a user's --config-name need not name the schema
            config = cast(DictConfig, OmegaConf.merge(schema, config))
        refuse_unread(self.command, config, cast(DictConfig, hydra), schema)
        _find_users_modules(config, hydra)
        # A training on one device is a job of its own, whatever rank SLURM has given its process.
        notes.muted = self.command == "train" and has_ranks(config.trainer) and is_helper_rank()
        if self.command == "watch":
            self._watch(config, sweeping)
            return None
        choosing = sweeping and needs_score(self.command, hydra.sweeper)
        own = of_job(hydra)
        OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        hydras = hydra.sweep.dir if sweeping else None if hydra.run.dir == "." else hydra.run.dir
        folder = local_folder(str(config.output or hydras or self.default_folder))
        if sweeping:
            folder /= str(hydra.job.num)
            swept = " ".join(item for item in own if item not in self.overrides)
            if not notes.muted:
                print(f"Job {hydra.job.num}: {swept}")
        config.output = escape(str(folder))
        if self.command == "train" and config.get("checkpoint"):
            path = located(str(config.checkpoint))
            if sweeping and path.name:
                path = path.with_stem(f"{path.stem}-{hydra.job.num}")
            config.checkpoint = escape(str(path))
            if isinstance(path, Path):
                _check_writable(path.parent)
        _check_writable(folder)
        if sweeping:
            self.trials.folder = folder.parent
            self.trials.started.append(trial := Trial(hydra.job.num, swept or ""))
        with _leaving_no_empty_folder(folder):
            if self.command == "train":
                score = self._train(Composition.of(config, cast(DictConfig, hydra)).job(), swept)
            else:
                score = run(self.command, typed(config), swept)
        if sweeping and score:
            trial.score = score
        elif choosing and not notes.muted:
            raise HopelessSweep(
                "nothing was held out, so the sweep has no score to choose by. "
                "Give more runs or known regimes, or raise holdout."
            )
        return score.value if score else None

    def _train(self, job: TrainJob, swept: str | None) -> Scored | None:
        if not has_ranks(job.config.trainer):
            return run("train", job, swept)
        with processes.shared(job, swept) as folder:
            # Another launcher gives each job a process itself, with a command line of its own.
            if swept is not None and os.getpid() == self.launcher_pid:
                return processes.run_apart(folder)
            return run("train", job, swept)

    def _watch(self, config: DictConfig, sweeping: bool) -> None:
        from seamline.cli.watch import watch

        if sweeping:
            raise HopelessSweep("watch takes no --multirun. Start one for each log or checkpoint.")
        watch(typed(config))


def _find_users_modules(config: DictConfig, hydra: HydraConf) -> None:
    """Where a config names modules, they may lie in the working folder or beside the config."""
    if config.get("trust") or "_target_" in OmegaConf.to_yaml(config):
        added = [it.path for it in hydra.runtime.config_sources if it.provider == "command-line"]
        sys.path += [folder for folder in (hydra.runtime.cwd, *added) if folder not in sys.path]


def _check_writable(folder: Path) -> None:
    """Refuse now what would otherwise fail after all the work."""
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not existing.is_dir():
        raise SeamlineError(f"cannot write in {folder}: {existing} is a file. Name a folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        is_read_only = sys.platform != "win32" and os.statvfs(existing).f_flag & os.ST_RDONLY
        cause = "its file system is read-only" if is_read_only else "no permission"
        raise SeamlineError(f"cannot write in {folder}: {cause}. Choose another folder.")


@contextmanager
def _leaving_no_empty_folder(folder: Path) -> Iterator[None]:
    """Afterwards, remove whichever of `folder` and its parents are new and hold nothing."""
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        yield
    finally:
        with suppress(OSError):
            if new and [path.name for path in folder.iterdir()] == ["multirun.yaml"]:
                (folder / "multirun.yaml").unlink()
        inside = [Path(path) for path, _, _ in os.walk(folder, topdown=False)] if new else []
        for path in inside + new:
            with suppress(OSError):
                path.rmdir()
