"""What a column's name and the run of its values say about its role."""

import re
from functools import lru_cache

import numpy as np
from jaxtyping import Shaped

_CLOCK = (
    "time|times|timestamp|datetime|date|year|zeit|zeitstempel|uhrzeit|datum|jahr|temps|heure"
    "|année|tiempo|fecha|año|tempo|tijd|tid|czas|время|дата|时间|日期|時間|時刻|日付"
)
_SPAN = (
    "t|ts|epoch|elapsed|unix|utc|month|week|day|hour|minute|second|sec|secs|seconds|minutes|hours"
    "|days|ms|millis|milliseconds|micros|microseconds|period|quarter|mjd|jd|uptime"
)
_QUALIFIER = "s|ms|us|µs|ns|sec|secs|seconds|min|h|utc|gmt|local|unix|epoch|elapsed|stamp|time|in"
_TIME = re.compile(rf"(?:(?:{_QUALIFIER}) )?(?:{_CLOCK})(?: (?:{_QUALIFIER}))*")
_TIME_IF_ORDERED = re.compile(rf"(?:{_SPAN})(?: (?:{_QUALIFIER}))*|(?:.* )?(?:{_CLOCK})(?: .*)?")
_COUNTER = re.compile(
    r"|(?:index|idx|row|line|record|sample|frame|step|seq|sequence|scan|no|nr|id)"
    r"(?: (?:no|nr|num|number|id|index))?|level \d"
)
_ID = re.compile(
    r"(?:.* )?id|(?:run|series|unit|trial|subject|batch|entity|experiment)(?: (?:no|nr|number))?"
)
_FLAGS = r"(?:is )?(?:change ?points?|cp|boundary)"
_LABELS = re.compile(
    rf"{_FLAGS}|(?:.* )?labels?(?: .*)?|(?:is )?(?:anomaly|outlier|attack)"
    r"|(?:class|target|regime|segment|activity|annotation)(?: id)?|(?:ground ?)?truth|gt"
    r"|true (?:state|regime|segment|class)|y true"
)


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """A name as plain words without its unit: "ElapsedTime (s)" becomes "elapsed time"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[\[(].*?[\])]", " ", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def is_time_name(name: str) -> bool:
    return _TIME.fullmatch(words(name)) is not None


def may_be_time_name(name: str) -> bool:
    """As "t" and "cycle time" may be. They may be measurements too: the values must decide."""
    return _TIME_IF_ORDERED.fullmatch(words(name)) is not None


def may_be_temperature(name: str) -> bool:
    return name.startswith("T") and words(name) in ("t", "ts")


def may_count_down(name: str) -> bool:
    """As "time to failure" does. Unlike a falling "t", it says nothing of the rows' order."""
    return not is_time_name(name) and re.fullmatch(_SPAN, words(name).partition(" ")[0]) is None


def is_counter_name(name: str) -> bool:
    return _COUNTER.fullmatch(words(name)) is not None


def is_id_name(name: str) -> bool:
    return _ID.fullmatch(words(name)) is not None


def is_label_name(name: str) -> bool:
    return _LABELS.fullmatch(words(name)) is not None


def is_flag_name(name: str) -> bool:
    """Whether labels of this name mark the changes, not the regimes between them."""
    return re.fullmatch(_FLAGS, words(name)) is not None


def is_whole(values: Shaped[np.ndarray, " row"]) -> bool:
    if values.dtype.kind != "f":
        return True
    return not any((part > np.floor(part)).any() for part in (values[:100], values))


def one_way(moves: Shaped[np.ndarray, " move"]) -> float:
    """The share of the nonzero moves that go in the commoner direction."""
    up, down = np.count_nonzero(moves > 0), np.count_nonzero(moves < 0)
    return max(up, down) / (up + down) if up + down else 0.0


def is_even(moves: Shaped[np.ndarray, " move"]) -> bool:
    """Whether a column moves by one amount throughout, up to rounding."""
    return len(moves) >= 4 and bool(moves[0] != 0 and np.ptp(moves) <= 0.02 * abs(moves[0]))
