"""Keys that no setting has. Hydra lets `+key=value` and a user's files add any."""

import difflib
import re
from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

from seamline.config import TrainConfig
from seamline.errors import SeamlineError


def refuse_unread(command: str, config: DictConfig, hydra: DictConfig, schema: DictConfig) -> None:
    """A key of a user's own is allowed only if some `${...}` refers to it."""
    raw: Any = OmegaConf.to_container(config)
    known: Any = OmegaConf.to_container(schema)
    own: Any = OmegaConf.to_container(hydra)
    typed = {
        item.partition("=")[0].lstrip("+").split(".")[0] for item in own.pop("overrides")["task"]
    }
    referred = set(re.findall(r"[\w-]+", " ".join(_interpolations([raw, own]))))
    unknown = [str(key) for key in raw if key not in known and key not in referred]
    if command == "segment":  # it may take its data from an experiment
        unknown = [key for key in unknown if key in typed or key not in vars(TrainConfig())]
    for group in ("data", "logger", "model"):
        if isinstance(raw.get(group), dict) and isinstance(known.get(group), dict):
            allowed = known[group].keys() | (referred if group == "model" else set())
            unknown += [f"{group}.{key}" for key in raw[group] if key not in allowed]
    for key in unknown:
        raise SeamlineError(f"{command} has no setting {key!r}. {hint(key, command, schema)}")


def hint(key: str, command: str, config: DictConfig) -> str:
    keys = list(_keys(OmegaConf.to_container(config)))
    same_ending = [known for known in keys if known.split(".")[-1] == key.split(".")[-1]]
    nearest = same_ending or difflib.get_close_matches(key, keys, n=1, cutoff=0.7)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"`seamline {command} --help` lists the settings."


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    if isinstance(node, dict):
        for key, value in node.items():
            yield f"{prefix}{key}"
            yield from _keys(value, f"{prefix}{key}.")


def _interpolations(node: Any) -> Iterator[str]:
    if isinstance(node, str):
        yield from re.findall(r"(?<!\\)\$\{((?:[^{}]|\{[^{}]*\})*)\}", node)
    elif isinstance(node, dict | list):
        for each in node.values() if isinstance(node, dict) else node:
            yield from _interpolations(each)
