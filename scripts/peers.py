"""Other tools, if they are installed, on standardised channels and with their defaults."""

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
from scipy.stats import multivariate_normal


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


def autoregressive_hmm(
    train: list[np.ndarray], test: list[np.ndarray], regimes: int, lags: int, seed: int
) -> np.ndarray:
    """Each row's likeliest regime, by EM on up to four main components: the best of four starts.

    All runs have one length.
    """
    from seamline.chain.sweep import Sweep

    rows, rng = np.concatenate(train), np.random.default_rng(seed)
    axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(rows.T)))[1][:, -4:] / rows.std(0)[:, None]

    def lagged(runs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        now = (np.array(runs) - rows.mean(0)) @ axes
        padded = np.pad(now, ((0, 0), (lags, 0), (0, 0)), "edge")
        before = [padded[:, lag : lag + now.shape[1]] for lag in range(lags)]
        return np.concatenate([*before, np.ones_like(now[..., :1])], 2), now

    def expected(fits: list, switch: np.ndarray, before: np.ndarray, now: np.ndarray) -> tuple:
        each = [multivariate_normal(cov=noise).logpdf(now - before @ own) for own, noise in fits]
        lengths = np.full(len(now), now.shape[1])
        chain = np.zeros(regimes), np.log(switch), lengths, np.ones_like(lengths)
        sweep = Sweep.recurring(np.stack(each, 2), *chain, threads=1)
        probs, _, moves = sweep.expectations(np.ones(len(now)))
        return sweep.totals.sum(), probs, moves.sum(0)

    before, now = lagged(train)
    found, (inputs, targets) = [], (np.concatenate(each) for each in (before, now))
    for _ in range(4):
        blocks = rng.integers(regimes, size=len(targets) // 20 + 1).repeat(20)[: len(targets)]
        probs, moves = np.eye(regimes)[blocks], 20 * np.eye(regimes)
        for _ in range(50):
            fits, switch = [], (moves + 1) / (moves + 1).sum(1, keepdims=True)
            for weights in probs.reshape(-1, regimes).T + 1e-6:
                weighted = inputs.T * weights
                own = np.linalg.solve(weighted @ inputs, weighted @ targets)
                fits.append((own, np.cov((targets - inputs @ own).T, aweights=weights)))
            total, probs, moves = expected(fits, switch, before, now)
        found.append((total, fits, switch))
    _, fits, switch = max(found, key=lambda each: each[0])
    return expected(fits, switch, *lagged(test))[1].argmax(2)


def _standardised(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num((values - np.nanmean(values, 0)) / np.nanstd(values, 0))
