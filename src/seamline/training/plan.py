"""What to train and how, as plain typed arguments."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Task:
    """What the user asked for. `count` is of segments or, if `free`, of regimes; None chooses."""

    count: int | None = None
    free: bool = False
    partial: bool = False
    min_length: int | None = None
    sensitivity: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Design:
    """The model, less what follows from the data. See configs/model/ for each field."""

    windows: bool
    encoder: str
    transition: str
    emission: str
    state: int
    hidden: int
    history: int
    learn_w: bool
    random_start: bool


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """See configs/model/ and configs/trainer/ for each field."""

    seed: int
    learning_rate: float
    batch_size: int
    batch_steps: int
    hold_steps: int
    patience: int
    max_steps: int
