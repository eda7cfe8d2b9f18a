"""Where a checkpoint is: a local path, or a URL such as `s3://bucket/pump.ckpt`, through fsspec."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

from seamline.errors import SeamlineError
from seamline.words import first_line


@dataclass(frozen=True)
class Url:
    """As much of `pathlib.Path` as checkpoints need."""

    text: str

    def __str__(self) -> str:
        return self.text

    @property
    def name(self) -> str:
        return self.text.rpartition("/")[2]

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    def with_stem(self, stem: str) -> "Url":
        return Url(self.text.removesuffix(self.name) + stem + PurePosixPath(self.name).suffix)

    def absolute(self) -> "Url":
        return self

    def is_dir(self) -> bool:
        with self._store() as (store, path):
            return not self.name or store.isdir(path)

    def is_file(self) -> bool:
        with self._store() as (store, path):
            return store.isfile(path)

    def exists(self) -> bool:
        return self.is_file() or self.is_dir()

    def open(self, mode: str) -> BinaryIO:
        with self._store() as (store, path):
            return store.open(path, mode)

    def unlink(self) -> None:
        with self._store() as (store, path):
            store.rm(path)

    def write_bytes(self, data: bytes) -> None:
        """Under another name first, since not every store replaces a file in one go."""
        with self._store() as (store, path):
            draft = f"{path}.{uuid.uuid4().hex}.tmp"
            store.makedirs(store._parent(path), exist_ok=True)
            try:
                store.pipe_file(draft, data)
                store.mv(draft, path)
            except BaseException:
                with suppress(Exception):
                    store.rm(draft)
                raise

    @contextmanager
    def _store(self) -> Iterator[tuple[Any, str]]:
        from fsspec.core import url_to_fs

        try:
            yield url_to_fs(self.text)
        except Exception as error:  # each store has errors of its own
            raise SeamlineError(f"cannot use {self} ({first_line(error)}).") from None


Location = Path | Url


def located(path: str | os.PathLike[str] | Url) -> Location:
    if isinstance(path, Url):
        return path
    if isinstance(path, str) and re.match(r"[A-Za-z][\w+]+(::[\w+]+)*://", path):
        return Url(path)
    try:
        return Path(path).expanduser()
    except RuntimeError:
        raise SeamlineError(f"{path} starts with no known user's home. Write it in full.") from None


def local_folder(output: str | os.PathLike[str]) -> Path:
    if isinstance(folder := located(output), Url):
        raise SeamlineError(
            f"output={folder} must be a local folder. Only a checkpoint may be a URL."
        )
    return folder
