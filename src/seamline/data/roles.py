"""What a column's name and the run of its values say about its role."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from jaxtyping import Float, Shaped

from seamline.data.cells import Kind, kind_of

_CLOCK = (
    "time|times|timestamp|datetime|date|year|zeit|zeitstempel|uhrzeit|datum|jahr|temps|heure"
    "|année|tiempo|fecha|año|tempo|tijd|tid|czas|время|дата|时间|日期|時間|時刻|日付"
)
_SPAN = (
    "t|ts|epoch|elapsed|unix|utc|month|week|day|hour|minute|second|sec|secs|seconds|minutes|hours"
    "|days|ms|millis|milliseconds|micros|microseconds|period|quarter|mjd|jd|uptime"
)
_QUALIFIER = "s|ms|us|µs|ns|sec|secs|seconds|min|h|utc|gmt|local|unix|epoch|elapsed|stamp|time|in"
_NUMBER = "no|nr|num|number|id|index|idx"
_TICKS = "t|ts|clock|ticks?|stamp|timestamps|epoch|elapsed|unix|uptime|ms|millis|micros|us|ns|sec"
_FLAGS = r"(?:is )?(?:change ?points?|cp|boundary)"
# As 1960 is headed by R, the FAO and the World Bank. The range keeps most wavelengths out.
_YEAR = re.compile(r"(?:[XYF]|YR|FY ?)?(17[5-9]\d|1[89]\d\d|20\d\d|2100)(?:\.0| \[YR\d{4}\])?")
#: Loggers' intervals, in seconds. As fractions of a day, none is a usual step of elapsed seconds.
_INTERVALS = [*np.outer([1, 60], [1, 2, 5, 10, 15, 20, 30]).flat]
_INTERVALS += [3600 * hours for hours in range(1, 24) if hours % 3]


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """A name as plain words without its unit: "ElapsedTime (s)" becomes "elapsed time"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[\[(].*?[\])]", " ", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def _named(pattern: str) -> Callable[[str], bool]:
    return lambda name: re.fullmatch(pattern, words(name)) is not None


is_time_name = _named(rf"(?:(?:{_QUALIFIER}) )?(?:{_CLOCK})(?: (?:{_QUALIFIER}))*")
#: As "t" and "cycle time" may be. They may be measurements too: the values must decide.
may_be_time_name = _named(rf"(?:{_SPAN})(?: (?:{_QUALIFIER}))*|(?:.* )?(?:{_CLOCK})(?: .*)?")
_ends_in_time = _named(rf"(?!elapsed)(?:.* )?(?:{_CLOCK}|ts|day)(?: (?:utc|gmt|local|stamp))*")
_is_date_name = _named(r"(?:.* )?(?:date|datetime|day|datum|fecha|дата|日期|日付)(?: .*)?")
is_counter_name = _named(
    r"|(?:index|idx|row|line|record|sample|frame|step|seq|sequence|scan|no|nr|id)"
    rf"(?: (?:{_NUMBER}))?|(?:packet|image) (?:{_NUMBER}|counter)|level \d"
)
#: A counter of such a name is a clock, since frames come at a steady rate.
is_frame_name = _named(rf"(?:(?:video|camera|cam|n) )?frames?(?: ?(?:{_NUMBER}|count|counter))?")
is_clock_name = _named(rf"(?:.* )?(?:{_CLOCK}|{_TICKS})\d*(?: .*)?")
#: Such a column says which of several things a row is about.
is_key_name = _named(
    r"(?:.* )?(?:id|tag|track|sensor|variable|channel|signal|metric|parameter|device|animal"
    r"|individual|identity|subject)(?: ?(?:name|id|no))?|name"
)
is_value_name = _named(r"(?:.* )?(?:values?|val|reading|measurement|wert|valeur|valor)(?: .*)?")
is_quality_name = _named(r"(?:.* )?(?:quality|status|flags?|qc|opc)(?: .*)?")
is_id_name = _named(
    r"(?:.* )?id|(?:run|series|unit|trial|subject|batch|entity|experiment)(?: (?:no|nr|number))?"
)
is_label_name = _named(
    rf"{_FLAGS}|(?:.* )?labels?(?: .*)?|(?:is )?(?:anomaly|outlier|attack)"
    r"|(?:class|target|regime|segment|activity|annotation)(?: id)?|(?:ground ?)?truth|gt"
    r"|true (?:state|regime|segment|class)|y true"
)
#: Labels of such a name mark the changes, not the regimes between them.
is_flag_name = _named(_FLAGS)


def may_be_temperature(name: str) -> bool:
    return name.startswith("T") and words(name) in ("t", "ts")


def may_count_down(name: str) -> bool:
    """As "time to failure" does. Unlike a falling "t", it says nothing of the rows' order."""
    return not is_time_name(name) and re.fullmatch(_SPAN, words(name).partition(" ")[0]) is None


def may_be_serial(name: str, days: Shaped[np.ndarray, " row"]) -> bool:
    """Whether a time without a unit could be a spreadsheet's count of days, as 45361.5 is: one
    that ends between 1982 and 2050, and starts far from zero, as counters do not."""
    in_range = (
        len(days) and np.fmin.reduce(days) > 10_000 and 30_000 < np.fmax.reduce(days) < 55_000
    )
    return bool(in_range) and _ends_in_time(re.sub(r"[\[(]", " ", name))


def is_serial(name: str, days: Shaped[np.ndarray, " row"], moves: Float[np.ndarray, " n"]) -> bool:
    """Whether its name or its steps show that what `may_be_serial` is not seconds or a count."""
    # Halves, quarters and eighths could be either, and only a stamp is likelier to be a date.
    stamped = "stamp" in name.lower() and is_whole(8.0 * days) and not is_whole(days)
    step = 86_400 * np.median(abs(moves[moves != 0])) if moves.any() else np.nan
    usual = np.isclose(step, _INTERVALS, rtol=0.005, atol=0.9)  # Five decimals of a day are 0.9 s.
    return _is_date_name(name) or stamped or bool(usual.any())


def year_in(name: str) -> int | None:
    return int(match[1]) if (match := _YEAR.fullmatch(name)) else None


def timeline(header: Sequence[str]) -> list[int]:
    """The positions of the years or dates that run along a header, if any do."""
    kinds = [kind_of(name) for name in header]
    found = [at for at, name in enumerate(header) if year_in(name)]
    if len(found) >= 3:
        moves = np.diff([year_in(header[at]) or 0 for at in found])
        # A census is not yearly, but neither are wavelengths, so it needs names for its rows.
        spaced = np.median(abs(moves)) == 1 or len(found) < len(header)
        if not (spaced and moves.all() and one_way(moves) == 1):
            return []
    else:
        dated = (at for at, kind in enumerate(kinds) if kind is Kind.TIME)
        found = [at for at in dated if not re.match(r"\d+:", header[at])]
    numbers = {at for at, kind in enumerate(kinds) if kind is Kind.NUMBER}
    return found if len(found) >= 3 and numbers <= set(found) else []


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
