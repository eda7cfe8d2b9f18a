"""The checkpoint: one Lightning file of tensors and plain data, with a format version.

Beside Lightning's own keys it holds "seamline": the version, the architecture, the column names
and what training found. To change any of that, or any tensor's name or meaning, raise `FORMAT`,
convert the earlier version in `read`, and keep that version's files under tests/model/checkpoints.
"""

import io
import os
import warnings
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from seamline.atomic import atomic_write
from seamline.errors import SeamlineError
from seamline.model.architecture import Architecture
from seamline.model.network import Network

FORMAT = 1
Checkpoint = dict[str, Any]

_PREFIX = "network."
_MOST_BYTES = 4 << 30


def header(network: Network, columns: list[str], count_scores: dict[int, float]) -> dict[str, Any]:
    """The value of the key "seamline"."""
    return {
        "format_version": FORMAT,
        "architecture": asdict(network.architecture),
        "columns": [str(column) for column in columns],
        "count_scores": count_scores,
    }


def write(checkpoint: Checkpoint, path: str | os.PathLike[str]) -> None:
    # Through memory, since PyTorch turns a full disk into an error that does not say so.
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def read(path: str | os.PathLike[str]) -> Checkpoint:
    path = Path(path).expanduser()
    if not path.is_file():
        raise SeamlineError(f"there is no checkpoint {path}. Name a file that training wrote.")
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # PyTorch checks neither the unpacked size nor the checksums.
            if (
                sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES
                or archive.testzip()
            ):
                raise zipfile.BadZipFile
            file.seek(0)
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
    except PermissionError:
        raise SeamlineError(f"no permission to read {path}. Change it, or copy the file.") from None
    except Exception:  # A damaged or foreign file can fail in any of the unpickler's ways.
        raise SeamlineError(
            f"{path} is truncated, damaged or not a Seamline checkpoint. Copy it again, or retrain."
        ) from None
    own = checkpoint.get("seamline") if isinstance(checkpoint, dict) else None
    version = own.get("format_version") if isinstance(own, dict) else None
    if type(version) is not int or version < 1:
        raise SeamlineError(f"{path} is not a Seamline checkpoint. Name one that training wrote.")
    if version > FORMAT:
        raise SeamlineError(
            f"{path} has format version {version}, newer than the {FORMAT} that this Seamline "
            "reads. Upgrade Seamline."
        )
    return checkpoint


def restore(checkpoint: Checkpoint, where: object = "the checkpoint") -> Network:
    """The network in a checkpoint. Its parts come from those registered, never from the file."""
    try:
        with torch.random.fork_rng(devices=[]):
            network = Network(Architecture(**checkpoint["seamline"]["architecture"]))
        weights = checkpoint["state_dict"].items()
        network.load_state_dict({name.removeprefix(_PREFIX): value for name, value in weights})
        if len(checkpoint["seamline"]["columns"]) != network.architecture.channels:
            raise ValueError("its column names do not match its channels")
    except SeamlineError as error:
        raise SeamlineError(f"{where}: {error}") from None
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        reason = " ".join(str(error).split())[:160]
        raise SeamlineError(
            f"{where} does not fit the model that it describes ({reason}). "
            "Register the same parts as in training, or retrain."
        ) from None
    return network.eval()
