"""Reading and simulating series."""

from seamline.data.categories import one_hot
from seamline.data.channels import drop_constant
from seamline.data.checks import check_binary, check_counts, check_segments
from seamline.data.examples import coal
from seamline.data.known import check_cycle, check_order, regime_names, with_known
from seamline.data.reader import match_columns, read, read_lazily
from seamline.data.series import Series, Stretch
from seamline.data.sources import is_single

__all__ = [
    "Series",
    "Stretch",
    "check_binary",
    "check_counts",
    "check_cycle",
    "check_order",
    "check_segments",
    "coal",
    "drop_constant",
    "is_single",
    "match_columns",
    "one_hot",
    "read",
    "read_lazily",
    "regime_names",
    "with_known",
]
