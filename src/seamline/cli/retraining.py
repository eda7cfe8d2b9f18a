"""Training again: the command for the labels saved from a report, and the runs that it reads."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from seamline.cli.overrides import is_literal, quote
from seamline.cli.shell import quoted
from seamline.config import DataConfig, TrainConfig
from seamline.data import Series
from seamline.data.notes import Notes
from seamline.data.reader import read_under
from seamline.data.settings import Settings as ReaderSettings
from seamline.data.sources import expand
from seamline.errors import SeamlineError
from seamline.report.explorer.labels import Command

# What still holds once there are labels. They decide the number of regimes, and the model.
_TASK = ("min_length", "partial", "outliers", "seed", "order", "cycle")
_SOURCE = ("data.path", "data.simulate", "data.count", "data.seed")

Settings = dict[str, Any]


def lasting_settings(config: Any) -> Settings:
    """Those of a command's settings that training with labels should repeat, if not defaults."""
    groups = [("data.", config.data, DataConfig(), vars(config.data))]
    if isinstance(config, TrainConfig):
        usual = TrainConfig()
        groups.append(("", config, usual, dict.fromkeys(_TASK)))
        # Someone who kept their data from W&B must not send it there by pasting a command.
        groups.append(("logger.", config.logger, usual.logger, vars(config.logger)))
    return {
        prefix + key: getattr(given, key)
        for prefix, given, default, keys in groups
        for key in keys
        if getattr(given, key) != getattr(default, key) and prefix + key != "logger.name"
    }


def training_runs(source: Any, config: TrainConfig) -> Sequence[Series]:
    """Under `init_from`, they are read as that model's were."""
    reading = ReaderSettings.of(**config.data.reading())
    if config.init_from:
        from seamline.model.checkpoint import read_checkpoint

        own = read_checkpoint(config.init_from)["seamline"]
        reading = replace(reading, remembered=own.get("reading", {}))
    return read_under(source, reading, lazily=True)


def as_read(run: Series) -> Settings:
    """The reader's settings that a run was read with, which a model may have remembered."""
    usual = vars(DataConfig())
    return {f"data.{key}": value for key, value in run._read_with.items() if key in usual}


def command(
    settings: Settings, columns: list[str], inputs: list[str], earlier: Settings | None = None
) -> Command:
    """For runs read under `settings`, together with those of a model trained under `earlier`."""
    paths = _paths(settings), _paths(earlier or {})
    own, trained_on = map(_files, paths)
    merged = {
        key: value
        for key, value in (earlier or {}).items()
        if not key.startswith("data.") or (own and trained_on and key not in _SOURCE)
    } | settings
    both = paths[0]
    if own and not trained_on.keys() <= own.keys():
        added = [str(file) for place, (file, _) in own.items() if place not in trained_on]
        both = paths[1] + (paths[0] if len(added) == len(own) else added)
    if both:
        merged = {"data.path": both if both[1:] else both[0]} | {
            key: value for key, value in merged.items() if key not in _SOURCE
        }
    # The file will hold the known regimes, and old runs and new need not both have true labels.
    # Such a column must not become a channel then, nor any other that the model did not read.
    roles = ["data.known"] if earlier is None else ["data.known", "data.labels"]
    dropped = [merged.pop(key) for key in roles if key in merged]
    if dropped or (earlier is not None and not (own and trained_on)):
        merged |= {"data.columns": columns} | ({"data.inputs": inputs} if inputs else {})
    order, cycle = merged.pop("order", None), merged.pop("cycle", False)
    words = [quoted(f"{key}={_written(key, value)}") for key, value in merged.items()]
    together = own if both == paths[0] else _files(both)
    return Command(
        " ".join(["seamline train", *words]),
        order,
        cycle,
        _renaming(own, together),
        _renaming(trained_on, together) if own and trained_on else None,
    )


def going_on(again: Command, checkpoint: str) -> Command:
    """For the report of a model that has labels, whose weights the next round can start from."""
    return again._replace(init_from=quoted(f"init_from={_written('init_from', checkpoint)}"))


def _paths(settings: Settings) -> list[str]:
    path = settings.get("data.path", [])
    return list(map(str, path if isinstance(path, list) else [path]))


_Files = Mapping[Path, tuple[Path, str]]


def _files(paths: list[str]) -> _Files:
    """Each file as it was given and its series' name, by where it is. Empty if any is gone."""
    try:
        found = [item for path in paths for item, _ in expand(path, Notes())]
        return {file.resolve(): (file, name) for file, name in expand(found, Notes())}
    except SeamlineError:
        return {}


def _renaming(alone: _Files, together: _Files) -> Callable[[str], str]:
    """From a series' name among the files `alone` to its name among those `together`."""
    names = {name: together[place][1] for place, (_, name) in alone.items()}

    def renamed(series: str) -> str:
        # A file's name begins the names of its sheets, its ids and the runs of its array.
        for end in [len(series), *(mark.start() for mark in re.finditer("[/ ]", series))]:
            if series[:end] in names:
                return names[series[:end]] + series[end:]
        if len(names) == 1 < len(together):  # but not those of the ids in a lone file
            return f"{next(iter(names.values()))}/{series}"
        return series

    return renamed


def _written(key: str, value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(_written(key, item) for item in value)}]"
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    if re.fullmatch(r"[A-Za-z./*][A-Za-z0-9./*_-]*", value) and not re.fullmatch(
        r"null|true|false|nan|inf|\.\d.*", value, re.IGNORECASE
    ):
        return value
    return QuotedString(value, Quote.single).with_quotes() if is_literal(key) else quote(value)
