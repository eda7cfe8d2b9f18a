"""Other tools, if they are installed, on standardised channels and with their defaults."""

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
from scipy.stats import norm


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
        BinaryClaSPSegmentation(**given).fit_predict(standardised(values).squeeze()).tolist()
    )


def kernel(values: np.ndarray, segments: int | None) -> list[int] | None:
    """ruptures has no default for the number of segments."""
    import ruptures

    if segments is None or segments == 1:
        return segments and []
    return [
        int(row)
        for row in ruptures.KernelCPD("rbf").fit_predict(standardised(values), segments - 1)[:-1]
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


def boosting(
    train: list[np.ndarray], labels: list[np.ndarray], test: list[np.ndarray], seed: int
) -> list[np.ndarray]:
    """The labels of `test` by scikit-learn's boosting, smoothed by the Markov chain of `labels`.

    It sees each row, and the means and deviations around it. A label of -1 is unknown.
    """
    import pandas as pd
    from sklearn.ensemble import HistGradientBoostingClassifier

    from seamline.chain.sweep import Sweep

    def described(run: np.ndarray) -> np.ndarray:
        around = [pd.DataFrame(run).rolling(rows, 1, center=True) for rows in (5, 25, 100)]
        return np.hstack([run, *(it for each in around for it in (each.mean(), each.std(ddof=0)))])

    rows, known = np.concatenate([described(run) for run in train]), np.concatenate(labels)
    model = HistGradientBoostingClassifier(random_state=seed)
    classes = model.fit(rows[known >= 0], known[known >= 0]).classes_
    moves = np.full((len(classes), len(classes)), 0.1)
    for own in labels:
        pairs = np.column_stack([own[:-1], own[1:]])
        np.add.at(moves, tuple(np.searchsorted(classes, pairs[pairs.min(1) >= 0]).T), 1)
    chain, paths = (np.zeros(len(classes)), np.log(moves / moves.sum(1, keepdims=True))), []
    for run in test:
        log_lik = np.log(model.predict_proba(described(run)) + 1e-9)[None]
        sweep = Sweep.recurring(log_lik, *chain, np.array([len(run)]), np.array([1]), threads=1)
        paths.append(classes[sweep.best_path()[1]])
    return paths


class AutoregressiveHmm:
    """By EM, the best of four starts. Past so many main `components`, the rest are plain noise."""

    def __init__(
        self, train: list[np.ndarray], regimes: int, lags: int, seed: int, components: int = 4
    ) -> None:
        rows, rng = np.concatenate(train), np.random.default_rng(seed)
        self.variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(rows.T)))
        self.centre, self.axes = rows.mean(0), axes / rows.std(0)[:, None]
        self.lags, self.components = lags, components
        (before, now, lengths), found = self._lagged(train), []
        for _ in range(4):
            blocks = rng.integers(regimes, size=len(now) // 20 + 1).repeat(20)[: len(now)]
            probs, moves = np.eye(regimes)[blocks], 20 * np.eye(regimes)
            for _ in range(50):
                self.fits, self.switch = [], (moves + 1) / (moves + 1).sum(1, keepdims=True)
                for weights in probs.T + 1e-6:
                    weighted = before.T * weights
                    # Some leads of an ECG are sums of others, so both matrices need a ridge.
                    gram = weighted @ before + 1e-6 * np.eye(len(weighted))
                    own = np.linalg.solve(gram, weighted @ now)
                    noise = np.cov((now - before @ own).T, aweights=weights)
                    self.fits.append((own, noise + 1e-8 * np.eye(now.shape[1])))
                total, probs, moves = self._expected(before, now, lengths)
            found.append((total, self.fits, self.switch))
        _, self.fits, self.switch = max(found, key=lambda each: each[0])

    def regimes(self, runs: list[np.ndarray]) -> np.ndarray:
        """Each row's likeliest, with the runs end to end."""
        return self._expected(*self._lagged(runs))[1].argmax(1)

    def log_prob(self, runs: list[np.ndarray]) -> float:
        """Of all the runs, in their own units. A first row has no past, so it is noise too."""
        before, now, lengths = self._lagged(runs)
        firsts, cells = lengths.cumsum() - lengths, (np.concatenate(runs) - self.centre) @ self.axes
        noise = norm(0, np.sqrt(self.variances.clip(1e-8))).logpdf(cells)
        plain = noise[:, : -self.components].sum() + noise[firsts, -self.components :].sum()
        rest = self._expected(np.delete(before, firsts, 0), np.delete(now, firsts, 0), lengths - 1)
        return plain + rest[0] + len(cells) * np.linalg.slogdet(self.axes)[1]

    def _lagged(self, runs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        now, before = [(run - self.centre) @ self.axes[:, -self.components :] for run in runs], []
        for own in now:
            padded, rows = np.pad(own, ((self.lags, 0), (0, 0)), "edge"), len(own)
            lagged = [padded[lag : lag + rows] for lag in range(self.lags)]
            before.append(np.column_stack([*lagged, np.ones(rows)]))
        return np.concatenate(before), np.concatenate(now), np.array([len(own) for own in now])

    def _expected(self, before: np.ndarray, now: np.ndarray, lengths: np.ndarray) -> tuple:
        from seamline.chain.sweep import Sweep

        regimes, inside = len(self.fits), np.arange(lengths.max()) < lengths[:, None]
        log_lik = np.zeros((*inside.shape, regimes))
        for regime, (own, noise) in enumerate(self.fits):
            log_lik[inside, regime] = _log_normal(now - before @ own, noise)
        chain = (
            np.full(regimes, -np.log(regimes)),
            np.log(self.switch),
            lengths,
            np.ones_like(lengths),
        )
        sweep = Sweep.recurring(log_lik, *chain, threads=1)
        probs, _, moves = sweep.expectations(np.ones(len(lengths)))
        return sweep.totals.sum(), probs[inside], moves.sum(0)


def _log_normal(deviations: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    root = np.linalg.cholesky(covariance)
    squares = np.square(deviations @ np.linalg.inv(root).T).sum(1)
    return -squares / 2 - np.log(root.diagonal() * (2 * np.pi) ** 0.5).sum()


def standardised(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num((values - np.nanmean(values, 0)) / np.nanstd(values, 0))
