"""The one composed config of `train`, under each model that the data may choose."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from seamline.cli.overrides import of_job
from seamline.config import MODELS, ModelRequest, TrainJob, typed

# The sources of a model's defaults. A setting from anywhere else was given by the user.
_DEFAULTS = {"seamline_train"} | {
    f"{at}{name}" for at in ("model/", "seamline_") for name in MODELS
}


@dataclass(frozen=True)
class Composition:
    """`group` is what was chosen as `model=`: one of `MODELS`, the default, or a user's file."""

    group: str
    given: frozenset[str]
    under: Mapping[str, DictConfig]

    @staticmethod
    def of(config: DictConfig, hydra: DictConfig) -> "Composition":
        """`hydra` is Hydra's own config, which says what `config` was composed from."""
        search_path = ConfigSearchPathImpl()
        for source in hydra.runtime.config_sources:
            search_path.append(source.provider, f"{source.schema}://{source.path}")
        loader = ConfigLoaderImpl(search_path)
        group = hydra.runtime.choices.get("model") or "default"
        given = vars(MODELS["shapes"]).keys() & set(_given(loader, hydra))

        def under(name: str) -> DictConfig:
            if group not in (*MODELS, "default") or name == group.replace("default", "shapes"):
                return config
            # The user may have a copy of configs/, and have changed it.
            own = asdict(MODELS[name]) | _file(loader, f"model/{name}")
            changed = deepcopy(config)
            for key in own.keys() & set(config.model) - given:
                changed.model[key] = own[key]
            return changed

        return Composition(group, frozenset(given), {name: under(name) for name in MODELS})

    def job(self, **changes: Any) -> TrainJob:
        under = {name: typed(config, **changes) for name, config in self.under.items()}
        models = {name: config.model for name, config in under.items()}
        name = self.group if self.group in MODELS else None
        if self.group not in (*MODELS, "default"):
            name = models["shapes"].kind  # all are the user's own
        return TrainJob(ModelRequest(name, self.given, models), under)


def _given(loader: ConfigLoaderImpl, hydra: DictConfig) -> Iterator[str]:
    """The keys under `model` that an override or a file sets, even if to their defaults."""
    sources = loader.compute_defaults_list(hydra.job.config_name, of_job(hydra), RunMode.RUN)
    settings: list[tuple[str, Any]] = [
        (each.key_or_group, each.value()) for each in sources.config_overrides
    ]
    for each in sources.defaults:
        place = str(each.package)
        if each.config_path not in _DEFAULTS and place.partition(".")[0] in ("", "model"):
            settings.append((place, _file(loader, str(each.config_path))))
    for place, value in settings:
        for key in reversed(place.split(".") if place else []):
            value = {key: value}
        if isinstance(value.get("model"), dict):
            yield from value["model"]


def _file(loader: ConfigLoaderImpl, path: str) -> Any:
    """Its own settings, without those of its list of defaults."""
    found = loader.repository.load_config(path)
    return OmegaConf.to_container(found.config) if found else {}
