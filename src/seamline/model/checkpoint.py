"""The checkpoint: one Lightning file of tensors and plain data, with a format version.

Beside Lightning's own keys it holds "seamline": the version, the architecture, the columns
and what training found. The architecture and the weights are those of the model that users get; a
second network, which only resuming needs, is under "training".
To change any of that, or any tensor's name or meaning, raise `FORMAT`,
convert the earlier version in `migrated`, and keep its files under tests/model/checkpoints.
"""

import io
import os
import zipfile
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import torch

from seamline.atomic import atomic_write
from seamline.data.categories import Categories, indicator_names
from seamline.errors import SeamlineError, ignoring
from seamline.location import Location, Url, located
from seamline.model.architecture import Architecture
from seamline.model.families import network_for
from seamline.model.network import Network
from seamline.model.targets import check_trust
from seamline.torch_state import own_generator

FORMAT = 8
Checkpoint = dict[str, Any]

_PREFIX = "network."
_MOST_BYTES = 4 << 30


def write_checkpoint(checkpoint: Checkpoint, path: str | os.PathLike[str] | Location) -> None:
    # Through memory, since PyTorch turns a full disk into an error that does not say so.
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    if isinstance(path := located(path), Url):
        path.write_bytes(buffer.getvalue())
    else:
        with atomic_write(path) as file:
            file.write(buffer.getbuffer())


def read_checkpoint(path: str | os.PathLike[str] | Location) -> Checkpoint:
    path = located(path)
    if not path.is_file():
        raise SeamlineError(f"there is no checkpoint {path}. Name a file that training wrote.")
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive, ignoring():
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
    return migrated(checkpoint, path)


def migrated(checkpoint: Checkpoint, path: object = "the checkpoint") -> Checkpoint:
    """The checkpoint, changed in place to today's format."""
    own = checkpoint.get("seamline") if isinstance(checkpoint, dict) else None
    version = own.get("format_version") if isinstance(own, dict) else None
    if type(version) is not int or version < 1:
        raise SeamlineError(f"{path} is not a Seamline checkpoint. Name one that training wrote.")
    if version > FORMAT:
        raise SeamlineError(
            f"{path} has format version {version}, newer than the {FORMAT} that this Seamline "
            "reads. Upgrade Seamline."
        )
    # A file that lacks something is left for `restore` to refuse.
    with suppress(AttributeError, LookupError, TypeError):
        if version == 1:
            _from_format_1(checkpoint)
        if version <= 2:
            _from_format_2(checkpoint["seamline"])
        if version <= 3:
            _from_format_3(checkpoint["seamline"])
        if version <= 4:
            checkpoint["seamline"].update(format_version=5, categories={})
        if version <= 5:
            checkpoint["seamline"].update(format_version=6, labelled=[], settings={})
        if version <= 6:
            checkpoint["seamline"].update(format_version=7, forecaster=None)
        if version <= 7:
            _from_format_7(checkpoint["seamline"])
    return checkpoint


def _from_format_1(checkpoint: Checkpoint) -> None:
    own, weights = checkpoint["seamline"], checkpoint["state_dict"]
    sizes, training = own["architecture"], own["training"]
    own.update(format_version=2, initialiser=None)
    sizes["family"] = "shapes" if sizes["widths"] else "dynamics"
    sizes["prior"] = "recurring" if sizes.pop("free") else "ordered"
    sizes["codewords"] = sizes.pop("codes")
    for name in ("mean", "spread", "least"):
        weights[f"network.baseline.{name}"] = weights.pop(f"network.typical.{name}")
    training.update(initial_paths=training.pop("guides"), held_out=[])
    checkpoint["SeamlineDataModule"] = {"holdout": 0.0}
    checkpoint["loops"]["fit_loop"]["state_dict"].pop("combined_loader", None)  # it held nothing


def _from_format_2(own: dict[str, Any]) -> None:
    own.update(format_version=3, names=None, held_out=None)
    own["training"].update(stages={}, gap=0, variation=(0.0, 0.0), labels=None)


def _from_format_3(own: dict[str, Any]) -> None:
    own.update(format_version=4, ranges=None, doubt=None)
    own["training"].update(self_teaching=False, falls_back=False, spare=None, supported=True)


def _from_format_7(own: dict[str, Any]) -> None:
    own.update(format_version=8, reach=None, reading={}, rate=None)
    training = own["training"]
    progress, stages = training.pop("progress"), training.pop("stages")
    skipped = {"skipped": progress.get("skipped", 0)}
    standing = {key: stages.pop(key) for key in ("to_beat", "moments") if key in stages}
    training["schedules"] = {
        "elbo": progress,
        "labels": stages | skipped,
        "self_training": standing | skipped,
    }


def stored(network: Network, columns: list[str], categories: Categories) -> Checkpoint:
    """A network, as the part of a checkpoint that `restore` reads."""
    own = {
        "architecture": asdict(network.architecture),
        "columns": list(map(str, columns)),
        "categories": {str(name): list(map(str, levels)) for name, levels in categories.items()},
    }
    return {"seamline": own, "state_dict": network.state_dict()}


def restore(
    checkpoint: Checkpoint, where: object = "the checkpoint", trust: Collection[str] = ()
) -> Network:
    """The network in a checkpoint. Its parts are registered ones, or from modules in `trust`."""
    try:
        check_trust(checkpoint["seamline"]["architecture"], trust)
        architecture = Architecture(**checkpoint["seamline"]["architecture"])
        with own_generator():
            network = network_for(architecture)
        weights = checkpoint["state_dict"].items()
        network.load_state_dict({name.removeprefix(_PREFIX): value for name, value in weights})
        own = checkpoint["seamline"]
        names = indicator_names(own["columns"], own.get("categories", {}))
        if len(names) != network.architecture.channels:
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
