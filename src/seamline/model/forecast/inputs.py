"""The inputs of the rows to come, checked and standardised."""

from typing import Any

import numpy as np
from jaxtyping import Float

from seamline.data.arrays import as_array
from seamline.data.names import find
from seamline.data.sources import is_frame
from seamline.errors import SeamlineError
from seamline.model.covariates import Covariates
from seamline.words import listing, quote


def future_inputs(given: Any, rows: int, covariates: Covariates) -> Float[np.ndarray, "row input"]:
    """A frame's columns are found by name, and an array's by position."""
    names = covariates.input_columns
    if not names:
        if given is not None:
            raise SeamlineError("this model has no inputs. Leave inputs out.")
        return np.empty((rows, 0))
    remedy = f"Give inputs= a frame or array of {listing(names)} for each of the {rows:,} rows."
    if given is None:
        raise SeamlineError(f"a forecast needs this model's future inputs. {remedy}")
    if is_frame(given) and hasattr(given, "columns"):
        given = as_array(given, "inputs")[:, find(names, list(map(str, given.columns)), "inputs")]
    array = as_array(given, "inputs")
    if array.shape != (rows, len(names)) and (array.shape, len(names)) != ((rows,), 1):
        raise SeamlineError(f"inputs has shape {array.shape}. {remedy}")
    try:
        values = array.astype(np.float64).reshape(rows, -1)
    except (TypeError, ValueError):
        raise SeamlineError(f"inputs holds something other than numbers. {remedy}") from None
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        where = f"inputs, row {row}, column {quote(names[column])}"
        raise SeamlineError(f"{where}: the value is missing or infinite. Give a number.")
    _, means, units = zip(*covariates.inputs, strict=True)
    return (values - means) / units
