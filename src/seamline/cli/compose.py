"""Where the configs are, how Python callers compose them, and what a config error should say."""

import difflib
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from inspect import signature
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException, ValidationError
from yaml import YAMLError

import seamline
from seamline.cli.overrides import protect
from seamline.config import (
    MODELS,
    CommandConfig,
    SegmentConfig,
    TrainConfig,
    WatchConfig,
    mistyped,
    models_for,
    schema_of,
)
from seamline.errors import SeamlineError

CONFIG_ERRORS = (HydraException, OmegaConfBaseException, YAMLError)

_composing = threading.RLock()


def config_folder() -> Path:
    """The configs inside an installed wheel, or else those at the top of the checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parents[1] / "configs"


def store_schemas(command: str) -> DictConfig:
    """Give Hydra the structured configs that configs/ refers to, and return the command's."""
    schema = {"train": TrainConfig, "segment": SegmentConfig, "watch": WatchConfig}.get(command)
    if schema is None:
        schema = schema_of(command, engine_settings(command), CommandConfig)
    root = OmegaConf.structured(schema)
    OmegaConf.set_struct(root, False)  # an experiment may have keys of its own, to refer to
    for name, node in {command: root, **MODELS}.items():
        ConfigStore.instance().store(f"seamline_{name}", node)
    return root


def engine_settings(command: str) -> dict[str, Any]:
    """The arguments of `exact.segment` or `mcmc.sample` that a command can give, with defaults."""
    function: Any = seamline.exact.segment if command == "exact" else seamline.mcmc.sample
    arguments = signature(function).parameters.values()
    settings = {each.name: each.default for each in arguments if each.default is not each.empty}
    if command == "exact":
        return settings | dict.fromkeys(seamline.exact.names.SETTINGS)
    return {key: value for key, value in settings.items() if key not in ("shared", "log_prior")}


def compose(command: str, overrides: Sequence[str] = ()) -> DictConfig:
    """The config of `command` under `overrides`, which are written as on the command line."""
    return composed(command, overrides)[0]


def composed(command: str, overrides: Sequence[str]) -> tuple[DictConfig, Mapping[str, str]]:
    """The same, and what was chosen from each of Hydra's groups."""
    if isinstance(overrides, str) or not all(isinstance(item, str) for item in overrides):
        raise SeamlineError('overrides must be a list of strings, as ["trainer.max_steps=500"].')
    with _composing:
        protected = [protect(override) for override in overrides]
        try:
            config, choices = _load(command, protected)
            OmegaConf.to_container(config, resolve=True)  # a broken ${...} fails here, not later
        except (*CONFIG_ERRORS, ValueError) as error:
            raise explain(error, command, protected) from None
    return config, choices


def explain(error: BaseException, command: str, overrides: Sequence[str]) -> SeamlineError:
    """Hydra's or OmegaConf's complaint as one line, with the nearest name to a misspelt one."""
    if isinstance(cause := error.__cause__ or error, ValidationError) and cause.full_key:
        return mistyped(cause)
    text = str(error).strip() or str(error.__cause__).strip()
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return SeamlineError(f"there is no {group} {name!r}. Choose {' or '.join(error.options)}.")
    if ambiguous := re.match(r"(?:Ambiguous value for argument|Sweep parameters) '(.*)'", text):
        return SeamlineError(
            f"{ambiguous[1]} gives several values. Write a list as [a,b]; to run each in turn, "
            "add --multirun on the command line."
        )
    if unknown := re.match(r"Could not override '(.*?)'", text):
        key = unknown[1]
        if "No match in the defaults list" in text:
            return SeamlineError(f"{key} is added with a plus sign: write +{key}=<name>.")
        return SeamlineError(f"{command} has no setting {key!r}. {_hint(key, command, overrides)}")
    if str(error).startswith("Error merging") and error.__cause__:
        text = f"{error}: {error.__cause__}"
    reason = " ".join(text.split("\n    full_key")[0].split("\nConfig search path")[0].split())
    return SeamlineError(f"{reason.rstrip('.')}. `seamline {command} --help` lists the settings.")


class _Loader(ConfigLoaderImpl):
    """Hydra's loader, which unlike `hydra.compose` needs no process-wide initialisation."""

    def _load_single_config(self, default: Any, repo: Any) -> Any:
        # Hydra would check our `train` against any schema that the caller stored under that name.
        repo.load_config(config_path=default.config_path).is_schema_source = True
        return super()._load_single_config(default, repo)


def under_each_model(
    overrides: Sequence[str], choices: Mapping[str, str], taught: bool, recurs: bool
) -> dict[str, list[str]]:
    """The overrides under each model that the data may choose. `choices` are Hydra's groups."""
    group = choices.get("model")
    if group not in (*MODELS, "default"):  # a user's own
        return {"taught" if taught else "shapes": list(overrides)}
    asked, rest = (
        None if group == "default" else group,
        [item for item in overrides if not item.startswith("model=")],
    )
    return {
        name: list(overrides) if name == (asked or "shapes") else [*rest, f"model={name}"]
        for name in models_for(asked, taught, recurs)
    }


def _load(command: str, overrides: Sequence[str]) -> tuple[DictConfig, Mapping[str, str]]:
    store_schemas(command)
    Plugins.instance()  # registers the readers of file:// and pkg://
    search_path = ConfigSearchPathImpl()
    search_path.append("hydra", "pkg://hydra.conf")
    search_path.append("main", f"file://{config_folder()}")
    search_path.append("schema", "structured://")
    base = version.VersionBase.instance()
    before = base.version_base
    try:
        config = _Loader(search_path).load_configuration(command, list(overrides), RunMode.RUN)
    finally:
        # Loading settles Hydra's compatibility level if the caller has not chosen one yet.
        if base.version_base is version.__compat_version__:
            base.version_base = before
    choices = dict(config.hydra.runtime.choices)
    with open_dict(config):
        del config["hydra"]
    return config, choices


def _hint(key: str, command: str, overrides: Sequence[str]) -> str:
    groups = [path.name for path in config_folder().iterdir() if path.is_dir()]
    # The choice of model, trainer and so on decides which keys there are.
    choices = [item for item in overrides if item.lstrip("+").partition("=")[0] in groups]
    try:
        config, _ = _load(command, choices)
    except CONFIG_ERRORS:
        config, _ = _load(command, [])
    keys = list(_keys(OmegaConf.to_container(config)))
    same_ending = [known for known in keys if known.split(".")[-1] == key.split(".")[-1]]
    nearest = same_ending or difflib.get_close_matches(key, keys, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"`seamline {command} --help` lists the settings."


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    if isinstance(node, dict):
        for key, value in node.items():
            yield f"{prefix}{key}"
            yield from _keys(value, f"{prefix}{key}.")
