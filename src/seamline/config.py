"""Every setting of `train`, `segment`, `evaluate` and `watch`, typed: Hydra's structured configs.

The reader, `exact` and `sample` declare and check their own, as the arguments of their functions.
The `#:` comments are the meanings in docs/settings.md, which `make docs` writes.
"""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field, fields, make_dataclass
from itertools import pairwise
from numbers import Integral, Real
from pathlib import Path
from typing import Any, get_args, get_type_hints

from omegaconf import ListConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, MissingMandatoryValue, ValidationError

from seamline.checks import check_choice, check_positive, check_whole, refusal
from seamline.data.settings import Settings
from seamline.errors import SeamlineError
from seamline.model.targets import target_of
from seamline.words import quote

_NAMES = ("shapes", "dynamics", "independent", "taught", "self_taught")
_FAMILIES = {"windows": "shapes", "row": "dynamics"}
#: The keys under `model` that take a name, or a mapping with `_target_`.
SPECS = ("encoder", "transition", "emission", "optimizer", "scheduler")


def schema_of(name: str, defaults: Mapping[str, Any], base: type) -> Any:
    """`base`, with a further setting for each argument of some function."""
    added = [(key, Any, field(default=value)) for key, value in defaults.items()]
    return make_dataclass(name, added, bases=(base,))


@dataclass
class Source:
    #: A file, a folder, a glob, or a list such as `[a.csv,b.csv]`.
    path: Any = None
    #: Without a path, the simulator to take runs from: `demo`, `rotation`, `ball`,
    #: `three_mode`, `track`, `spikes`, `pixels` or `pendulum`.
    simulate: str | None = None
    #: How many runs to simulate.
    count: int = 16
    #: The seed of the simulated runs.
    seed: int = 0

    def reading(self) -> dict[str, Any]:
        """The other settings under `data`, which are the reader's."""
        return {key: value for key, value in vars(self).items() if key not in vars(Source())}


DataConfig = schema_of("DataConfig", dict.fromkeys(Settings.keys()), Source)
DataConfig.__module__ = __name__  # where pickle looks for it


@dataclass
class CommandConfig:
    data: Source = field(default_factory=DataConfig)
    #: The folder for the report and the logs, in which an earlier report is replaced. If unset,
    #: each run gets a new `outputs/<command>-<date>-<time>-<random>`.
    output: str | None = None


@dataclass
class SegmentConfig(CommandConfig):
    #: The file that `train` wrote. Required.
    checkpoint: str | None = None
    #: Runs may start late or stop early. The probable regimes at the last row are printed.
    partial: bool = False
    #: The modules that the checkpoint may have imported for parts of your own, as `[mine]`.
    trust: Any = None


@dataclass
class EvaluateConfig(SegmentConfig):
    #: Runs may start late or stop early.
    partial: bool = False
    #: Known regimes to score against, for runs that have no `data.labels`.
    known: str | None = None
    #: In a run that has known regimes, the rows without one get this name.
    background: str | None = None


@dataclass
class WatchConfig:
    data: Source = field(default_factory=DataConfig)
    #: The file that `train` wrote. Required.
    checkpoint: str | None = None
    #: The log may start late or stop early.
    partial: bool = False
    #: A file in which to keep its place. A new start then goes on where the last one stopped.
    state: str | None = None
    #: The modules that the checkpoint may have imported for parts of your own, as `[mine]`.
    trust: Any = None


@dataclass
class TaskConfig:
    """What to find."""

    #: How many segments each run has, each regime once and in order. If neither this nor `regimes`
    #: is set, the number is chosen.
    segments: int | str | None = None
    #: Instead of `segments`: how many regimes recur in any order, or `auto`.
    regimes: int | str | None = None
    #: Where the number is chosen, above 1 asks for more and below 1 for fewer.
    sensitivity: float = 1.0
    #: The fewest rows in a segment. If unset, it follows from the data.
    min_length: int | None = None
    #: Runs may start late or stop early.
    partial: bool = False
    #: Spikes of more noise deviations than this count as missing. `null` keeps them.
    outliers: float | None = 6.1
    #: The same seed, data and machine give the same model.
    seed: int = 0
    #: The names of the regimes that every run goes through, as `[rest,lift,rest]`.
    order: list[str] | None = None
    #: The regimes, or the entries of `order`, follow each other in a ring.
    cycle: bool = False
    #: The lengths of the seasons of `shapes`, in rows or as `week` or `8h`. If unset, they are
    #: found; `[]` rules them out.
    periods: Any = None

    def __post_init__(self) -> None:
        if self.cycle and (self.segments is not None or self.regimes == 1):
            raise SeamlineError("a cycle has regimes that recur. Give regimes=2 or more, or order.")
        if self.order is not None:
            self.order = _checked_order(self.order, self.segments, self.cycle)
        if self.names and self.regimes not in (None, "auto", len(self.names)):
            raise SeamlineError(
                f"regimes={self.regimes}, but order has {len(self.names)} names. Set regimes=null."
            )
        if self.segments is not None and self.regimes is not None:
            raise SeamlineError(
                "give segments (each regime once, in order) or regimes (any order), not both."
            )
        for key in ("segments", "regimes", "min_length"):
            if getattr(self, key) not in (None, "auto"):
                check_whole(key, getattr(self, key), 1)
        check_whole("seed", self.seed, 0, 2**63 - 1)
        check_positive("sensitivity", self.sensitivity)
        if self.outliers is not None:
            check_positive("outliers", self.outliers, below=None)

    @property
    def prior(self) -> str:
        return "cycle" if self.cycle else "ordered" if self.regimes is None else "recurring"

    @property
    def has_sequence(self) -> bool:
        """Whether each run goes once through `order`, which then counts as labels."""
        return bool(self.order) and not self.cycle

    @property
    def names(self) -> list[str] | None:
        """Those of a cycle's regimes, if `order` gives them."""
        return list(dict.fromkeys(self.order)) if self.cycle and self.order else None

    def ring(self, regimes: int) -> tuple[int, ...]:
        """The regime of each entry of the cycle, if there is one."""
        if self.names and self.order:
            return tuple(map(self.names.index, self.order))
        return tuple(range(regimes)) if self.cycle else ()

    @property
    def count(self) -> int | None:
        """The number of regimes, unless it is to be chosen."""
        count = len(self.names or ()) or self.segments or self.regimes
        return count if isinstance(count, int) else None


@dataclass
class ModelConfig:
    """The networks and how they learn. The defaults are those of configs/model/shapes.yaml."""

    #: What is observed at a row, `windows` or `row`. It decides the family.
    step: str = "windows"
    #: The part that draws the hidden states from the data: a name, or a mapping with `_target_`.
    encoder: Any = "projection"
    #: The part that scores a state in each regime.
    transition: Any = "vocabulary"
    #: The part that scores the data, given the state, in each regime. Unless you set it, `windows`
    #: becomes `trends` for plain series. `auto` goes by the values: counts, 0 and 1, or real.
    emission: Any = "windows"
    #: The dimensions of the state; for `shapes`, the most in each view. If unset, the start
    #: `latent` chooses, and any other takes 4.
    state: int | None = 16
    #: The hidden units of the networks.
    hidden: int = 16
    #: How many earlier states the transition sees; that of `shapes` sees none. Above 0, the encoder
    #: `dilated` has no stride.
    history: int = 0
    #: The phases of each regime with labels or self-training, or its ages under the encoder `tied`.
    #: If unset, the start chooses.
    phases: int | None = None
    #: Learn where in a run changes tend to fall and, under the encoder `tied`, at which states,
    #: inputs and ages. `false` makes all rows equally likely.
    learn_w: bool = True
    #: The initialiser, which finds the first segmentation.
    start: str = "closed_form"
    #: Self-training: learn from the model's own posterior, and keep the start unless it is outdone.
    self_teaching: bool = False
    #: One of `torch.optim` in lower case, or a mapping with `_target_`. If unset, it is Adam, or
    #: AdamW with labels or self-training; with labels, convolutions take the steps of Muon.
    optimizer: Any = None
    #: `constant`, `cosine`, or a mapping with `_target_`. If unset, the rate falls at plateaus of
    #: the ELBO, or towards the last step with labels or self-training.
    scheduler: Any = None
    #: The optimiser's learning rate.
    learning_rate: float = 0.02
    #: The most runs in a batch.
    batch_size: int = 32
    #: The observations in a batch. Longer runs are thinned evenly, or cropped if regimes recur.
    batch_steps: int = 512
    #: The steps for which regimes are held to the start; at most half of all steps.
    hold_steps: int = 0
    #: The steps of an epoch, over which the ELBO must rise.
    patience: int = 15
    #: The default of `trainer.max_steps`.
    most_steps: int = 120

    def __post_init__(self) -> None:
        check_choice("model.step", self.step, _FAMILIES)
        for key in SPECS:
            if getattr(self, key) is not None or getattr(ModelConfig, key) is not None:
                _check_spec(f"model.{key}", getattr(self, key))
        check_positive("model.learning_rate", self.learning_rate)
        for key in ("hidden", "batch_size", "batch_steps", "patience"):
            check_whole(f"model.{key}", getattr(self, key), 1)
        for key in ("history", "hold_steps"):
            check_whole(f"model.{key}", getattr(self, key), 0)
        if self.state is not None:
            check_whole("model.state", self.state, 1)
        if self.phases is not None:
            check_whole("model.phases", self.phases, 1, 16)

    @property
    def family(self) -> str:
        return _FAMILIES[self.step]

    @property
    def tied(self) -> bool:
        return target_of(self.encoder) == "tied"

    @property
    def kind(self) -> str:
        """The value of `model=` that asks for a model like this."""
        return "self_taught" if self.self_teaching else self.family


def has_ranks(trainer: Mapping[str, Any]) -> bool:
    """Whether these settings may open a process group. Lightning's default is a rank a GPU."""
    devices = trainer.get("devices")
    count = len(devices) if isinstance(devices, list | ListConfig) else devices
    return (count, trainer.get("num_nodes", 1), trainer.get("strategy", "auto")) != (1, 1, "auto")


def config_folder() -> Path:
    """The configs inside an installed wheel, or else those at the top of the checkout."""
    package = Path(__file__).resolve().parent
    return package / "configs" if (package / "configs").is_dir() else package.parents[1] / "configs"


def _preset(name: str) -> ModelConfig:
    settings: Any = OmegaConf.to_container(OmegaConf.load(config_folder() / f"model/{name}.yaml"))
    try:
        return typed(ModelConfig, **settings)
    except SeamlineError as error:
        raise SeamlineError(f"configs/model/{name}.yaml: {error}") from None


@dataclass(frozen=True)
class ModelRequest:
    """What the user has said about the model. `init.select` decides the rest."""

    #: That of the model asked for, if one was.
    name: str | None
    #: The settings that were given, and did not come with a model.
    given: frozenset[str]
    #: Each of `MODELS` under those settings.
    models: Mapping[str, ModelConfig]

    @staticmethod
    def of(name: str | None, settings: Mapping[str, Any]) -> "ModelRequest":
        check_choice("model", name or "shapes", MODELS)
        models = {each: typed(it, **settings) if settings else it for each, it in MODELS.items()}
        return ModelRequest(name, frozenset(settings), models)


@dataclass
class LoggerConfig:
    #: Which logger runs. `logger=` sets it. Of the other keys, `tensorboard` reads only `pictures`.
    kind: str = "wandb"
    #: The W&B project. If unset, it is `WANDB_PROJECT`, or else `seamline`.
    project: str | None = None
    #: The W&B team or user. If unset, it is `WANDB_ENTITY`, or else W&B chooses.
    entity: str | None = None
    #: The W&B run's name. If unset, it is `WANDB_NAME`, or else W&B chooses.
    name: str | None = None
    #: Log pictures as training goes: the first run's segmentation, reconstruction and states,
    #: samples, and w.
    pictures: bool = True
    #: Send the checkpoint: as an artifact, or offline as a file of the run.
    checkpoint: bool = True

    def __post_init__(self) -> None:
        check_choice("logger.kind", self.kind, ("wandb", "tensorboard", "csv", "none"))

    @property
    def has_pictures(self) -> bool:
        return self.pictures and self.kind in ("wandb", "tensorboard")


@dataclass
class TrainConfig(TaskConfig, CommandConfig):
    #: Known regimes to learn from: a table with the columns series, regime, start and end, or the
    #: labels of Audacity, Raven, Praat, BORIS or Label Studio, as a file or a folder.
    known: str | None = None
    #: In a run that has labels, the rows without one get this name.
    background: str | None = None
    #: The share of the runs, rounded down, that is kept out of training and only scored.
    #: With labels, the share of the labelled runs that is held out at first.
    holdout: float = 0.1
    model: ModelConfig = field(default_factory=ModelConfig)
    trainer: dict[str, Any] = field(default_factory=dict)  # arguments of Lightning's Trainer
    logger: LoggerConfig = field(default_factory=LoggerConfig)
    #: The file or URL to write. If unset, the command writes `model.ckpt` in `output`, and `fit`
    #: writes nothing.
    checkpoint: str | None = None
    #: A checkpoint to go on from, or `true` for this run's own.
    resume: str | bool | None = None
    #: The modules that `resume` or `init_from` may have imported, beside those that these settings
    #: name.
    trust: Any = None
    #: A checkpoint whose weights training starts from, on other data or with more labels.
    init_from: str | None = None
    #: What a sweep ranks its jobs by: the held-out `score`, or under `model=dynamics` the held-out
    #: `log_prob`.
    rank_by: str = "score"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("rank_by", self.rank_by, ("score", "log_prob"))


@dataclass(frozen=True)
class TrainJob:
    """One config. Its `${model...}` may follow the model, so it is resolved under each."""

    request: ModelRequest
    under: Mapping[str, TrainConfig]

    @property
    def config(self) -> TrainConfig:
        """As it was composed."""
        return self.under[self.request.name or "shapes"]


def _check_spec(key: str, value: object) -> None:
    target = value.get("_target_") if isinstance(value, dict) else value
    if not isinstance(target, str):
        raise refusal(key, "a name, or a mapping such as {_target_:mine.MyClass,size:2}", value)


def _checked_order(order: list[str], segments: int | str | None, cycle: bool) -> list[str]:
    names = [name.strip() for name in order]
    if len(names) < 2 or not all(names):
        raise refusal("order", "a list of two or more names, such as [rest,lift,rest]", order)
    for name, following in pairwise(names + names[:cycle]):
        if name == following:
            raise SeamlineError(
                f"order has {quote(name)} twice in a row, which is one segment. Remove one."
            )
    if segments not in (None, "auto", len(names)):
        raise SeamlineError(
            f"segments={segments}, but order has {len(names)} entries. Set segments=null."
        )
    return names


def typed(config: Any, **changes: Any) -> Any:
    """A config as its dataclass, with some settings changed, and checked."""
    try:
        plain = {key: _plain(value) for key, value in changes.items()}
        if (order := changes.get("order")) is not None:
            if isinstance(order, str | Mapping | Set) or not isinstance(order, Iterable):
                raise refusal("order", 'a list of names, such as ["rest", "lift"]', order)
            plain["order"] = [_plain("" if name is None else str(name)) for name in order]
        if isinstance(periods := changes.get("periods"), Iterable) and not isinstance(periods, str):
            plain["periods"] = list(map(_plain, periods))
        settings: Any = OmegaConf.to_object(OmegaConf.merge(config, plain))
    except ConfigKeyError as error:
        raise SeamlineError(f"there is no setting {error.key!r}.") from None
    except MissingMandatoryValue as error:
        raise SeamlineError(f"{error.full_key} is ???, which means missing. Set it.") from None
    except ValidationError as error:
        raise mistyped(error) from None
    # A user's own keys have served their `${...}`.
    for group in filter(None, (settings, getattr(settings, "model", None))):
        for key in vars(group).keys() - {each.name for each in fields(group)}:
            delattr(group, key)
    return settings


def mistyped(error: ValidationError) -> SeamlineError:
    """OmegaConf's complaint about a value's type, in the words of the other checks."""
    declared = get_type_hints(error.object_type or object).get(str(error.key))
    words = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
    wanted = words.get((get_args(declared) or [declared])[0], "a group of settings")  # type: ignore[arg-type]
    return refusal(str(error.full_key), wanted, error.value)


def _plain(value: object) -> object:
    """NumPy's numbers as Python's, and other values as text that the config will not interpret."""
    if isinstance(value, bool | None):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | ListConfig):
        return list(map(_plain, value))
    if isinstance(value, Integral):
        return int(value)
    return float(value) if isinstance(value, Real) else str(value).replace("${", "\\${")


#: The models, which configs/model/ spells out.
MODELS = {name: _preset(name) for name in _NAMES}
