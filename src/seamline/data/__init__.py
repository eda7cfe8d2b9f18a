"""Reading and simulating series."""

from seamline.data._channels import drop_constant
from seamline.data._checks import check_binary, check_counts, check_segments
from seamline.data._coal import coal
from seamline.data._read import match_columns, read, read_lazily
from seamline.data._series import Series
from seamline.data._sources import is_single

__all__ = [
    "Series",
    "check_binary",
    "check_counts",
    "check_segments",
    "coal",
    "drop_constant",
    "is_single",
    "match_columns",
    "read",
    "read_lazily",
]
