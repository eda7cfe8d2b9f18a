"""When each of the chain's states ends, and which follows it."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit, logit

from seamline.chain.priors import FreePrior, PathPrior
from seamline.chain.sweep import choose
from seamline.model.forecast.autoregression import Axes
from seamline.model.forecast.history import Context, History, Indices

_Vector = Float[np.ndarray, " feature"]

# The first features are 1 and two log ages. The others are the last row and the inputs.
_BY_AGE = 3
# The prior precision of each weight in training, and of the intercept's shift in one run.
_PRECISION, _PRECISION_OF_A_RUN = 0.1, np.ones(1)
# The nats that the row and the inputs must gain, for each of their features, to have a say.
_PRICE = 4.0
# The chain's own probabilities of the next state count for this many switches.
_TRUSTED_SWITCHES = 2
_MOST_ROWS, _NEWTON_STEPS = 50_000, 40


@dataclass(frozen=True)
class Switching:
    """A state's hazard is logistic in its log age, its segment's, the last row and the inputs."""

    axes: Axes
    centre: Float[np.ndarray, "state feature"]
    weights: Float[np.ndarray, "state feature"]
    #: P(next state | this one ends). Zeros for a state that never ends.
    successors: Float[np.ndarray, "state state"]

    @staticmethod
    def learn(axes: Axes, history: History, prior: PathPrior) -> "Switching":
        switches, cases = _chain(prior, history), _Cases.of(history, prior, axes)
        leave = switches.sum(1)
        centre, weights = np.zeros((2, len(leave), cases.features.shape[1]))
        for state in np.flatnonzero(leave).tolist():
            own = cases.of_state(state)
            shares = own.counts / max(own.counts.sum(), 1)
            centre[state, 1:] = shares @ own.features[:, 1:]
            # The row and the inputs are measured in their spread within the state.
            precision = _PRECISION * (shares @ np.square(own.features - centre[state])).clip(1e-4)
            precision[:_BY_AGE] = _PRECISION
            # The chain's hazard counts for one segment.
            hazard = (own.ends.sum() + 1) / (own.counts.sum() + 1 / leave[state])
            weights[state, 0] = logit(min(hazard, 0.99))
            by_age, loss = own.fit(centre[state], weights[state], precision[:_BY_AGE])
            by_all, less = own.fit(centre[state], weights[state], precision)
            weights[state] = by_all if loss - less > _PRICE * (len(by_age) - _BY_AGE) else by_age

        counts = _TRUSTED_SWITCHES * _normalised(switches)
        np.add.at(counts, (history.path[history.rows - 1], history.path[history.rows]), 1)
        return Switching(axes, centre, weights, _normalised(counts * (switches > 0)))

    def adapted(self, history: History, prior: PathPrior) -> "Switching":
        """To the pace of one run. Only a state that recurs has shown its own."""
        if not prior.recurs:
            return self
        cases, weights = _Cases.of(history, prior, self.axes), self.weights.copy()
        for state in np.unique(cases.state[cases.ends]):
            own = cases.of_state(state)
            weights[state], _ = own.fit(self.centre[state], weights[state], _PRECISION_OF_A_RUN)
        return replace(self, weights=weights)

    def draw(self, context: Context, min_length: int, rng: np.random.Generator) -> Indices:
        """The state of the next row."""
        state, features = context.state, _features(context, self.axes)
        hazard = expit(((features - self.centre[state]) * self.weights[state]).sum(1))
        may_end = (context.age >= min_length) & (self.successors[state].sum(1) > 0)
        ends = may_end & (rng.random(len(state)) < hazard)
        following = state.copy()
        following[ends] = choose(self.successors[state[ends]], rng)
        return following


@dataclass(frozen=True)
class _Cases:
    """Rows at which a state could have ended. Each stands for `counts` rows."""

    features: Float[np.ndarray, "case feature"]
    state: Indices
    ends: Bool[np.ndarray, " case"]
    counts: Float[np.ndarray, " case"]

    @staticmethod
    def of(history: History, prior: PathPrior, axes: Axes) -> "_Cases":
        rows = history.rows
        ends = history.path[rows] != history.path[rows - 1]
        share = _MOST_ROWS / max(len(rows), _MOST_ROWS)
        kept = ends | (np.random.default_rng(0).random(len(rows)) < share)
        context, ends = history.before(rows[kept], lags=1), ends[kept]
        counts = np.where(ends, 1, 1 / share) * (context.age >= prior.min_length)
        return _Cases(_features(context, axes), context.state, ends & (counts > 0), counts)

    def of_state(self, state: int) -> "_Cases":
        return _Cases(*(field[self.state == state] for field in vars(self).values()))

    def fit(self, centre: _Vector, prior: _Vector, precision: _Vector) -> tuple[_Vector, float]:
        """The likeliest weights, and their loss. Those with a `precision` may leave `prior`."""
        free = len(precision)
        offset, design = (self.features - centre) @ prior, (self.features - centre)[:, :free]

        def loss(change: _Vector) -> float:
            logits = offset + design @ change
            misfit = self.counts @ (np.logaddexp(0, logits) - self.ends * logits)
            return float(misfit + precision * change @ change / 2)

        least = loss(change := np.zeros(free))
        for _ in range(_NEWTON_STEPS):
            hazard = expit(offset + design @ change)
            slope = (self.counts * (self.ends - hazard)) @ design - precision * change
            curvature = (design.T * (self.counts * hazard * (1 - hazard))) @ design
            step = np.linalg.lstsq(curvature + np.diag(precision), slope)[0]
            if step @ slope < 1e-3:
                break
            while (tried := loss(change + step)) > least:
                step /= 2
            change, least = change + step, tried
        return prior + np.pad(change, (0, len(prior) - free)), least


def _features(context: Context, axes: Axes) -> Float[np.ndarray, "case feature"]:
    ages = np.log([context.age, context.segment_age]).T
    given = context.recent[..., 0] @ axes, context.inputs[:, 0]
    return np.column_stack([np.ones(len(context)), ages, *given])


def _chain(prior: PathPrior, history: History) -> Float[np.ndarray, "state state"]:
    """The prior's chance of each switch at a row, and zero where it bars one."""
    if isinstance(prior, FreePrior):
        return (prior.log_switch().exp() * ~prior._barred()).numpy(force=True)
    # An ordered prior knows no lengths, so the states seen so far lend theirs.
    visits = 1 + np.count_nonzero(np.diff(history.path))
    return np.eye(prior.regimes, k=1) * visits / len(history.path)


def _normalised(counts: Float[np.ndarray, "state state"]) -> Float[np.ndarray, "state state"]:
    return counts / counts.sum(1, keepdims=True).clip(1e-300)
