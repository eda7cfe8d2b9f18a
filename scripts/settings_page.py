"""Write docs/settings.md from the source. `make docs` runs this.

The keys and their defaults are what Hydra composes. A key's meaning is the `#:` comment on its
field, its entry under `Args:`, or the comment above it in a YAML file.
"""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import griffe
from omegaconf import OmegaConf

from seamline import config, data, exact, mcmc
from seamline.cli.compose import compose
from seamline.data.settings import Settings as Reading
from seamline.exact.names import _MODELS as LIKELIHOODS
from seamline.training.objectives import Elbo, Labelled
from seamline.training.trainer import _STEPS_BETWEEN_LOGS

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs/settings.md"
CONFIGS = ROOT / "configs"
SOURCE = griffe.load(
    "seamline", search_paths=[ROOT / "src"], extensions=griffe.load_extensions("griffe_sphinx")
)

Settings = dict[str, Any]


def composed(command: str, *overrides: str) -> Settings:
    """Every key of the command, by its dotted name, with its default."""
    return flattened(OmegaConf.to_container(compose(command, overrides)))


def flattened(node: Any, prefix: str = "") -> Settings:
    flat = {}
    for key, value in node.items():
        name = prefix + key
        flat |= flattened(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def under(prefix: str, settings: Settings) -> Settings:
    return {key: value for key, value in settings.items() if key.startswith(prefix)}


def source_of(thing: Any) -> Any:
    return SOURCE[f"{thing.__module__}.{thing.__name__}".removeprefix("seamline.")]


def of_fields(cls: type, prefix: str = "") -> dict[str, str]:
    attributes = source_of(cls).attributes.items()
    return {prefix + name: each.docstring.value for name, each in attributes if each.docstring}


def of_arguments(function: Any, prefix: str = "") -> dict[str, str]:
    sections = source_of(function).docstring.parse("google", warnings=False)
    (arguments,) = (each.value for each in sections if each.kind.value == "parameters")
    # A docstring speaks Python, and the command line YAML.
    return {
        prefix + each.name: re.sub(r"\bNone\b", "`null`", each.description) for each in arguments
    }


def of_yaml(name: str, prefix: str) -> dict[str, str]:
    commented = re.findall(r"^ *# (.*)\n *(\w+): ", (CONFIGS / name).read_text(), re.MULTILINE)
    return {prefix + key: comment for comment, key in commented}


def typed_as(value: Any) -> str:
    """A default as one would type it on the command line."""
    if value is None:
        return ""
    return f"`{value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}`"


def table(head: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    head = list(head)
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(' '.join(c.split()) for c in line)} |" for line in lines)


def key_table(meanings: Mapping[str, str], **columns: Settings) -> str:
    """A line for each key, with its default in each of `columns`."""
    keys = list(dict.fromkeys(key for column in columns.values() for key in column))
    if unexplained := [key for key in keys if not meanings.get(key, "").strip()]:
        raise ValueError(f"The source gives no meaning for {', '.join(unexplained)}.")
    rows = (
        [f"`{key}`", *(typed_as(column.get(key)) for column in columns.values()), meanings[key]]
        for key in keys
    )
    return table(["key", *columns, "meaning"], rows)


def group_table(group: str) -> str:
    """The options of one of Hydra's groups, each with the comment that opens its file."""
    rows = []
    for path in sorted((CONFIGS / group).glob("*.yaml")):
        opening = re.match(r"(?:# @package.*\n)?((?:# [^@].*\n)+)", path.read_text())
        if not opening:
            raise ValueError(f"{group}/{path.name} does not open with a comment.")
        rows.append([f"`{path.stem}`", re.sub(r"(?m)^# ", "", opening[1])])
    return table([f"`{'+' * (group == 'experiment')}{group}=`", "is"], rows)


def likelihood_tables() -> str:
    """A table for each class of segment model, with a column for each of its names."""
    tables = []
    for cls in dict.fromkeys(map(type, LIKELIHOODS.values())):
        own = [each.name for each in fields(cls) if each.name in cls.__annotations__]
        columns = {
            name: {key: getattr(model, key) for key in own if not key.startswith("_")}
            for name, model in LIKELIHOODS.items()
            if isinstance(model, cls)
        }
        title = ", ".join(f"`{name}`" for name in columns)
        shown = columns if len(columns) > 1 else {"default": next(iter(columns.values()))}
        tables.append(f"### {title}\n\n{key_table(of_fields(cls), **shown)}")
    return "\n\n".join(tables)


def page() -> str:
    train = composed("train")
    # The config leaves the reader's settings unset, and the reader then takes its own defaults.
    common = under("data.", train) | flattened(vars(Reading()), "data.")
    common["output"] = train["output"]

    def own(command: str, *apart: str) -> Settings:
        settings = composed(command).items()
        return {k: v for k, v in settings if k not in common and k.split(".")[0] not in apart}

    of_common = of_fields(config.Source, "data.") | of_arguments(data.read, "data.")
    of_common |= of_fields(config.CommandConfig)
    of_train = of_fields(config.TaskConfig) | of_fields(config.TrainConfig)
    of_evaluate = of_fields(config.SegmentConfig) | of_fields(config.EvaluateConfig)
    of_trainer = of_yaml("trainer/default.yaml", "trainer.") | of_yaml(
        "trainer/ddp.yaml", "trainer."
    )
    of_sample = of_arguments(mcmc.sample) | of_yaml("sample.yaml", "prior.")
    models = {name: under("model.", composed("train", f"model={name}")) for name in config.MODELS}
    ddp = under("trainer.", composed("train", "trainer=ddp"))

    return f"""\
<!-- Written by scripts/settings_page.py. Change the source, then run `make docs`. -->

# Settings

Give a setting as `key=value` after a [command](commands.md). In Python, `fit` takes the common ones
as keywords and any other as `overrides=["key=value"]`; `read`, `exact.segment` and `mcmc.sample`
take theirs as keywords. A blank default means "not set", which you write as `null`.

## Every command

[Data](data.md) says how files are read.

{key_table(of_common, default=common)}

## `train`

See [Training](training.md), and [Labels](labels.md) for `known` and `order`.

{key_table(of_train, default=own("train", "model", "trainer", "logger"))}

### The model

{group_table("model")}

[The model](model.md) lists the parts and the initialisers that you can name here, and
[Your own parts](parts.md) says how to give a `_target_`.

{key_table(of_fields(config.ModelConfig, "model."), **models)}

### The trainer

{group_table("trainer")}

{key_table(of_trainer, default=under("trainer.", train), ddp=ddp)}

Add [any other argument of Lightning's `Trainer`](training.md#lightnings-settings) with a plus sign.
Unless you do, `log_every_n_steps` is {_STEPS_BETWEEN_LOGS}, and `gradient_clip_val` is
{Elbo.largest_gradient:g}, or {Labelled.largest_gradient:g} with labels or self-training.

### The logger

{group_table("logger")}

{key_table(of_fields(config.LoggerConfig, "logger."), default=under("logger.", train))}

### Experiments

An experiment is a short file of settings in `configs/experiment/`.

{group_table("experiment")}

## `segment`

{key_table(of_fields(config.SegmentConfig), default=own("segment"))}

## `evaluate`

See [Commands](commands.md#scoring-a-checkpoint).

{key_table(of_evaluate, default=own("evaluate"))}

## `watch`

[Watching a log](watch.md) lists the keys under `data` that it refuses. It has no `output`.

{key_table(of_fields(config.WatchConfig), default=own("watch"))}

## `exact`

See [Exact segmentation](exact.md). Each likelihood also has keys of its own, further down.

{key_table(of_arguments(exact.segment), default=own("exact", *exact.names.SETTINGS))}

{likelihood_tables()}

## `sample`

See [MCMC](mcmc.md), which also says [how the priors follow the data](mcmc.md#models-and-priors).

{key_table(of_sample, default=own("sample"))}
"""


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
