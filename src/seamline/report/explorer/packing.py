"""Plain data and arrays as compact text, which `packing.js` reads back."""

import base64
import json
import zlib
from typing import Any

import numpy as np
from jaxtyping import Float

_BLOCK = 128


def packed(data: Any) -> str:
    """Deflated and in base 64: the length of a JSON text, that text, then the arrays it names."""
    arrays: list[bytes] = []

    def named(array: np.ndarray) -> dict[str, Any]:
        # Byte by byte across the numbers, since the high bytes are much alike.
        little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        arrays.append(little.view(np.uint8).reshape(-1, array.itemsize).T.tobytes())
        return {"array": array.dtype.name, "length": len(array)}

    text = json.dumps(data, default=named, allow_nan=False, separators=(",", ":")).encode()
    whole = b"".join([len(text).to_bytes(4, "little"), text, *arrays])
    return base64.b64encode(zlib.compress(whole, 1)).decode()


def quantised(values: Float[np.ndarray, " n"], levels: float) -> dict[str, Any]:
    """Each block in whole steps from its median. A step is a power of ten.

    At least `levels` steps span the block's middle values, so that readings keep their decimals
    beside a spike, on a large offset, and in the quiet parts of a loud channel.
    """
    padded = np.full(-(-len(values) // _BLOCK) * _BLOCK, np.nan)
    padded[: len(values)] = values
    blocks = np.where(np.isfinite(padded), padded, np.nan).reshape(-1, _BLOCK)
    last = (np.count_nonzero(~np.isnan(blocks), axis=1, keepdims=True) - 1).clip(0)
    ranks = np.round(last * [0, 0.1, 0.5, 0.9, 1]).astype(np.int64)
    least, low, median, high, most = np.nan_to_num(
        np.take_along_axis(np.sort(blocks, axis=1), ranks, axis=1)
    ).T
    largest = np.maximum(abs(least), abs(most))
    finest = np.finfo(values.dtype if values.dtype.kind == "f" else np.float64).eps * 10 * largest
    steps = [(high - low) / levels, (most - least) / 1e8, finest, np.full(len(blocks), 1e-300)]
    exponents = np.floor(np.log10(np.max(steps, axis=0)))
    counts = np.round(blocks / 10 ** exponents[:, None])
    centres = np.round(median / 10**exponents)
    # Signs go in the lowest bit, which leaves the high bytes at zero. 0 itself means missing.
    moves = (counts - centres[:, None]).ravel()[: len(values)]
    codes = np.nan_to_num(2 * abs(moves) + (moves >= 0)).astype(np.uint32)
    return {
        "block": _BLOCK,
        "exponents": exponents.astype(np.int16),
        "centres": centres,
        "codes": codes,
    }
