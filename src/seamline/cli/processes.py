"""A training on several processes: how they get their job, and a sweep's process for each job."""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NoReturn

from hydra.utils import get_original_cwd

from seamline.cli.commands import run
from seamline.cli.console import FAILURES, complain, is_helper_rank, notes
from seamline.cli.sweeps import Scored
from seamline.config import TrainJob
from seamline.errors import SeamlineError

# The other processes start with this one's command line, which may be a whole sweep and names no
# folder. They take their job from the folder that this variable names, and their parent's id.
_JOB, _PARENT = "SEAMLINE_JOB", "SEAMLINE_PARENT"
_APART = "SEAMLINE_APART"  # set for the process of `run_apart`, and not for its ranks
_SECONDS_BETWEEN_LOOKS, _SECONDS_FOR_FIRST_RANK, _SECONDS_TO_STOP = 0.2, 2.0, 10.0


class JobFailed(Exception):
    """Its own process has said why."""


@contextmanager
def shared(job: TrainJob, swept: str | None) -> Iterator[Path]:
    """Have any process that starts from this one do this job."""
    before = dict(os.environ)
    with TemporaryDirectory(prefix="seamline-") as folder:
        Path(folder, "job").write_bytes(pickle.dumps((job, swept, Path.cwd(), sys.path)))
        os.environ.update({_JOB: folder, _PARENT: str(os.getpid())})
        if sys.platform == "win32":  # PyTorch asks for libuv there, and is built without it.
            os.environ.setdefault("USE_LIBUV", "0")
        try:
            with _restartable():
                yield Path(folder)
        finally:
            os.environ.clear()  # Lightning's variables too
            os.environ.update(before)


@contextmanager
def _restartable() -> Iterator[None]:
    """Lightning starts a rank by the name of the main module, which Windows' launchers lack."""
    main = sys.modules["__main__"]
    spec = main.__spec__
    if spec.name == "__main__" if spec else not Path(get_original_cwd(), sys.argv[0]).is_file():
        main.__spec__ = find_spec("seamline.__main__")
    try:
        yield
    finally:
        main.__spec__ = spec


def run_apart(folder: Path) -> Scored | None:
    """The score of the `shared` job, from a process of its own.

    When a rank fails, rank 0 may be stuck in a collective, and Lightning then kills it.
    """
    command = [sys.executable, *sys.orig_argv[1:]]
    job = subprocess.Popen(command, env=os.environ | {_APART: "1"}, cwd=get_original_cwd())
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        status = job.wait()
    except KeyboardInterrupt:
        with suppress(subprocess.TimeoutExpired):
            job.wait(_SECONDS_TO_STOP)  # a terminal's Ctrl-C has reached the job too
        raise
    finally:
        job.terminate()  # it saves its progress
        job.wait()
        signal.signal(signal.SIGTERM, before)
    if status < 0:
        raise SeamlineError(
            "the job was killed, or lost one of its processes. If none has said why, it may have "
            "run out of memory."
        )
    if status:
        raise JobFailed
    return pickle.loads((folder / "score").read_bytes())


def is_called_to_job() -> bool:
    return _JOB in os.environ


def do_job() -> NoReturn:
    """As a further rank on this machine, or as the process of `run_apart`."""
    folder, further = Path(os.environ[_JOB]), _APART not in os.environ
    os.environ.pop(_APART, None)
    if os.name == "posix":
        threading.Thread(target=_end_with, args=[int(os.environ[_PARENT])], daemon=True).start()
    os.environ[_PARENT] = str(os.getpid())
    notes.muted = is_helper_rank()
    job, swept, working, sys.path[:] = pickle.loads((folder / "job").read_bytes())
    sys.argv[0] = str(Path(sys.argv[0]).absolute())  # Lightning starts the ranks by this name
    os.chdir(working)  # which hydra.job.chdir may have changed
    try:
        from seamline.training.ranks import LostRank

        score = run("train", job, swept)
        if not further:
            (folder / "score").write_bytes(pickle.dumps(score))
    except KeyboardInterrupt:
        sys.exit(130)  # the command's own process says so
    except FAILURES as error:
        if not further:
            raise
        if not isinstance(error, LostRank):
            time.sleep(_SECONDS_FOR_FIRST_RANK)  # if that has the same error, it ends this process
            complain(error)
        sys.exit(1)
    sys.exit(0)


def _end_with(parent: int) -> None:
    """A rank whose parent is killed would wait half an hour to meet it."""
    while os.getppid() == parent:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    os._exit(1)
