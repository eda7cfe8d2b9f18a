"""Has a second process fill the disk cache with the kernels that this one will need later."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from seamline.jit import compiling


@contextmanager
def compiling_ahead(module: str, *arguments: object) -> Iterator[None]:
    """If the block has to compile, run `module` meanwhile, and stop it when the block ends.

    Nothing waits for it: a kernel that it has not finished is compiled here, as it would have been.
    """
    pause = compiling.pause
    started: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        if started or not (pause.is_kept and _may_start()):
            return
        command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
        variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        unheard = subprocess.DEVNULL
        with suppress(OSError):
            started.append(
                subprocess.Popen(
                    command, env=variables, stdin=unheard, stdout=unheard, stderr=unheard
                )
            )

    pause.listeners.append(start)
    try:
        yield
    finally:
        pause.listeners.remove(start)
        for process in started:
            process.kill()
            process.wait()


def _may_start() -> bool:
    """With a core to spare, and a real Python: a frozen or embedding program would start itself."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return cores > 1 and "python" in Path(sys.executable or "").name.lower()
