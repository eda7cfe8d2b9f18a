"""How Python callers compose a config, and what an error in one should say."""

import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from inspect import signature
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
from seamline.cli.composition import Composition
from seamline.cli.keys import hint, refuse_unread
from seamline.cli.overrides import protect
from seamline.config import (
    MODELS,
    SPECS,
    CommandConfig,
    EvaluateConfig,
    SegmentConfig,
    TrainConfig,
    WatchConfig,
    config_folder,
    mistyped,
    schema_of,
)
from seamline.errors import SeamlineError

CONFIG_ERRORS = (HydraException, OmegaConfBaseException, YAMLError)

_MAPPINGS = {f"model.{key}" for key in SPECS}
_SCHEMAS = {
    "train": TrainConfig,
    "segment": SegmentConfig,
    "evaluate": EvaluateConfig,
    "watch": WatchConfig,
}
_composing = threading.RLock()


def store_schemas(command: str) -> None:
    """Give Hydra the structured configs that configs/, or a user's files, may build on."""
    for name, node in {command: schema_for(command), **MODELS}.items():
        ConfigStore.instance().store(f"seamline_{name}", node)


@cache
def schema_for(command: str) -> DictConfig:
    schema = _SCHEMAS.get(command) or schema_of(command, engine_settings(command), CommandConfig)
    root = OmegaConf.structured(schema)
    OmegaConf.set_struct(root, False)  # an experiment may have keys of its own, to refer to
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
    with _explained(command, overrides) as protected:
        return _checked(command, protected)[0]


def composed(overrides: Sequence[str]) -> Composition:
    """That of `train`, under each model."""
    with _explained("train", overrides) as protected:
        return Composition.of(*_checked("train", protected))


@contextmanager
def _explained(command: str, overrides: Sequence[str]) -> Iterator[list[str]]:
    if isinstance(overrides, str) or not all(isinstance(item, str) for item in overrides):
        raise SeamlineError('overrides must be a list of strings, as ["trainer.max_steps=500"].')
    with _composing:
        protected = [protect(override) for override in overrides]
        try:
            yield protected
        except SeamlineError:
            raise
        except (*CONFIG_ERRORS, ValueError) as error:
            raise explain(error, command, protected) from None


def _checked(command: str, overrides: Sequence[str]) -> tuple[DictConfig, DictConfig]:
    config, hydra = _load(command, overrides)
    OmegaConf.to_container(config, resolve=True)  # a broken ${...} fails here, not later
    refuse_unread(command, config, hydra, schema_for(command))
    return config, hydra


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
        if any(item.startswith(f"{key}={{") for item in overrides) and key in _MAPPINGS:
            return SeamlineError(
                f"{key}={{...}} is merged into a mapping that lacks one of its keys. Write "
                f"+{key}={{...}} to add to that mapping, or {key}=null before it to replace it."
            )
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


def _load(command: str, overrides: Sequence[str]) -> tuple[DictConfig, DictConfig]:
    """The config, and Hydra's own, which says what it was composed from."""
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
    hydra = config.hydra
    with open_dict(config):
        del config["hydra"]
    return config, hydra


def _hint(key: str, command: str, overrides: Sequence[str]) -> str:
    groups = [path.name for path in config_folder().iterdir() if path.is_dir()]
    # The choice of model, trainer and so on decides which keys there are.
    choices = [item for item in overrides if item.lstrip("+").partition("=")[0] in groups]
    try:
        config, _ = _load(command, choices)
    except CONFIG_ERRORS:
        config, _ = _load(command, [])
    return hint(key, command, config)
