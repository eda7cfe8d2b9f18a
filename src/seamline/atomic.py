"""Writing without loss: files that are either whole or untouched, and folders that are new."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from seamline.errors import SeamlineError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` only once it is complete and on the disk."""
    target = Path(path).expanduser()
    draft = target.parent / f".seamline-{uuid.uuid4().hex}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise SeamlineError(
            f"cannot write {target}: {error.strerror or error}. Free some space or choose "
            "another path; any earlier file there is unchanged."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def fresh_folder(command: str) -> Path:
    """The default of `output`: a name that no other run has, even one started this second."""
    return Path("outputs", f"{command}-{time.strftime('%Y-%m-%d-%H%M%S')}-{uuid.uuid4().hex[:6]}")
