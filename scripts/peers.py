"""Other tools, if they are installed, on standardised channels and with their defaults."""

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np


def installed() -> dict[str, Callable[[np.ndarray, int | None], list[int] | None]]:
    known = {"ClaSP": ("claspy", clasp), "ruptures": ("ruptures", kernel)}
    return {name: run for name, (module, run) in known.items() if find_spec(module)}


def clasp(values: np.ndarray, segments: int | None) -> list[int]:
    vars(np).setdefault("trapz", np.trapezoid)  # claspy 0.2.8 uses a name that NumPy 2.4 dropped
    from claspy.segmentation import BinaryClaSPSegmentation

    if segments == 1:
        return []
    given = {} if segments is None else {"n_segments": segments, "validation": None}
    return sorted(
        BinaryClaSPSegmentation(**given).fit_predict(_standardised(values).squeeze()).tolist()
    )


def kernel(values: np.ndarray, segments: int | None) -> list[int] | None:
    """ruptures has no default for the number of segments."""
    import ruptures

    if segments is None or segments == 1:
        return segments and []
    return [
        int(row)
        for row in ruptures.KernelCPD("rbf").fit_predict(_standardised(values), segments - 1)[:-1]
    ]


def hmm(
    train: list[np.ndarray], test: list[np.ndarray], regimes: int, seed: int
) -> list[np.ndarray]:
    """The paths of `test` under hmmlearn's full-covariance HMM, with EM given time to settle."""
    from hmmlearn.hmm import GaussianHMM

    rows = np.concatenate(train).astype(np.float64)
    mean, std = rows.mean(0), rows.std(0)
    model = GaussianHMM(regimes, "full", n_iter=50, random_state=seed)
    model.fit((rows - mean) / std, list(map(len, train)))
    return [model.predict((run - mean) / std) for run in test]


def _standardised(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num((values - np.nanmean(values, 0)) / np.nanstd(values, 0))
