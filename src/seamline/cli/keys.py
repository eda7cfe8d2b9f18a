"""Keys that no setting has. Hydra lets `+key=value` and a user's files add any."""

import difflib
import re
from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

from seamline.cli.overrides import of_job
from seamline.config import TrainConfig
from seamline.errors import SeamlineError

_REFERENCE = re.compile(r"\$\{\s*(?:oc\.(?:select|dict\.\w+):\s*'?)?(\.*)([\w.-]+)")


def refuse_unread(command: str, config: DictConfig, hydra: DictConfig, schema: DictConfig) -> None:
    """A key of a user's own is allowed only if some `${...}` refers to it."""
    raw: Any = OmegaConf.to_container(config)
    known: Any = OmegaConf.to_container(schema)
    referred = [f"{path}." for path in _references([raw, OmegaConf.to_container(hydra)])]
    unknown = [str(key) for key in raw if key not in known]
    if command == "segment":  # it may take its data from an experiment
        typed = {re.split("[.=]", item.lstrip("+"))[0] for item in of_job(hydra)}
        unknown = [key for key in unknown if key in typed or key not in vars(TrainConfig())]
    for group in ("data", "logger", "model"):
        if isinstance(raw.get(group), dict) and group in known:
            unknown += [f"{group}.{key}" for key in raw[group] if key not in known[group]]
    for key in unknown:
        # A relative path is taken by its end. `data` and `logger` would pass a key on.
        ways = f"{key}.", f".{key.rpartition('.')[2]}."
        if key.startswith(("data.", "logger.")) or not any(it.startswith(ways) for it in referred):
            raise SeamlineError(f"{command} has no setting {key!r}. {hint(key, command, schema)}")


def hint(key: str, command: str, config: DictConfig) -> str:
    keys = list(_keys(OmegaConf.to_container(config)))
    if key in keys:  # a file of --config-name need not have them all
        return f"Add it with a plus sign: +{key}=<value>."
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


def _references(node: Any) -> Iterator[str]:
    """The paths in `${path}`, `${..path}` and `${oc.select:path}`, with one dot if relative."""
    if isinstance(node, str):
        for dots, path in _REFERENCE.findall(node):
            yield dots[:1] + path
    elif isinstance(node, dict | list):
        for each in node.values() if isinstance(node, dict) else node:
            yield from _references(each)
