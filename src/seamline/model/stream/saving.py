"""A stream's state in a file: the arrays and numbers that each stage lists as `kept`.

It is a NumPy archive without pickles. To change what a stage keeps, raise `_FORMAT`, and keep a
file of the earlier one under tests/model/checkpoints.
"""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from seamline.atomic import atomic_write
from seamline.errors import SeamlineError
from seamline.model.network import Network, Reach

_FORMAT = 2
Saved = dict[str, np.ndarray]


def write_stream(
    path: str | os.PathLike[str],
    network: Network,
    partial: bool,
    margins: Reach,
    stages: Mapping[str, Any],
) -> None:
    state = {"format": _FORMAT, "model": _fingerprint(network), "partial": partial}
    state["margins"] = margins
    for name, stage in stages.items():
        state |= {f"{name}.{key}": getattr(stage, key) for key in stage.kept}
    with atomic_write(path) as file:
        np.savez_compressed(file, **state)  # type: ignore[arg-type]


def read_stream(path: str | os.PathLike[str], network: Network) -> Saved:
    path = Path(path).expanduser()
    if not path.is_file():
        raise SeamlineError(f"there is no saved stream {path}. Name a file that `save` wrote.")
    try:
        with path.open("rb") as file, np.load(file) as archive:
            saved = dict(archive)
        version, model = int(saved["format"]), str(saved["model"])
    except PermissionError:
        raise SeamlineError(f"no permission to read {path}. Change it, or copy the file.") from None
    except Exception:  # A damaged or foreign file can fail in any of NumPy's and zipfile's ways.
        raise SeamlineError(
            f"{path} is truncated, damaged or not a saved stream. Copy it again, or start afresh."
        ) from None
    if version > _FORMAT:
        raise SeamlineError(f"{path} is a stream of a newer Seamline. Upgrade Seamline.")
    if model != _fingerprint(network):
        raise SeamlineError(f"{path} is a stream of another model. Load the one that saved it.")
    return saved


def margins_of(saved: Saved, network: Network) -> Reach:
    """A stream goes on as it began. One that was saved without them had those that are declared."""
    return Reach(*saved["margins"].tolist()) if "margins" in saved else network.declared


def take_up(saved: Saved, stages: Mapping[str, Any]) -> None:
    """What an earlier format did not keep starts afresh."""
    for name, stage in stages.items():
        for key in stage.kept:
            if (array := saved.get(f"{name}.{key}")) is not None:
                setattr(stage, key, array if array.ndim else array.item())


def _fingerprint(network: Network) -> str:
    """Of the learned weights alone, since a later format may add buffers."""
    digest = hashlib.sha256()
    for _, weights in sorted(network.named_parameters()):
        digest.update(weights.numpy(force=True).tobytes())
    return digest.hexdigest()
