"""The ELBO against the exact evidence of a linear-Gaussian model, made of a user's own parts."""

from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import norm
from torch.distributions import Normal

import seamline
from seamline.model import Emission, Transition, register
from seamline.model.elbo import Batch, elbo
from seamline.model.observations import Observations

SLOPES, OFFSETS, KICK, NOISE, ROWS = (
    np.array([0.6, -0.5, 0.3]),
    np.array([-0.4, 0.0, 0.6]),
    0.6,
    0.5,
    12,
)


@register("test_linear")
class LinearTransition(Transition):
    reach = 1

    def forward(self, states):
        before = torch.nn.functional.pad(states, (0, 0, 1, 0))[:, :-1]
        mean = before * torch.tensor(SLOPES).float() + torch.tensor(OFFSETS).float()
        return Normal(mean, KICK).log_prob(states)


@register("test_linear")
class LinearEmission(Emission):
    def forward(self, states, values, seen):
        return (Normal(states, NOISE).log_prob(values) * seen).expand(-1, -1, 3)


def kalman(values, regimes):
    mean = variance = total = 0.0
    for value, regime in zip(values, regimes, strict=True):
        mean, variance = (
            SLOPES[regime] * mean + OFFSETS[regime],
            SLOPES[regime] ** 2 * variance + KICK**2,
        )
        total += norm.logpdf(value, mean, np.sqrt(variance + NOISE**2))
        gain = variance / (variance + NOISE**2)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    return total


def evidence(values):
    placings = combinations(range(1, ROWS), 2)
    terms = [kalman(values, np.searchsorted(at, np.arange(ROWS), "right")) for at in placings]
    return logsumexp(terms) - np.log(len(terms))


def simulate(rng):
    state, values = 0.0, []
    for regime in np.searchsorted(np.sort(rng.choice(ROWS - 1, 2, replace=False)), np.arange(ROWS)):
        state = SLOPES[regime] * state + OFFSETS[regime] + KICK * rng.normal()
        values.append(state + NOISE * rng.normal())
    return np.array(values)[:, None]


def test_elbo_is_below_the_evidence_and_training_closes_most_of_the_gap(tmp_path):
    rng = np.random.default_rng(0)
    runs = [simulate(rng) for _ in range(96)]
    parts = ["model.transition=test_linear", "model.emission=test_linear", "model.state=1"]

    def gaps(steps):
        overrides = [
            *parts,
            "model.learn_w=false",
            "model.hold_steps=0",
            f"trainer.max_steps={steps}",
        ]
        seamline.fit(runs, 3, model="dynamics", min_length=1, overrides=overrides).save(
            tmp_path / "own.ckpt"
        )
        network, found = seamline.load(tmp_path / "own.ckpt")._network, []
        for run in map(network.scaling, runs[:8]):
            given = Observations.join([network.observe(run, torch.arange(ROWS))] * 4000)
            with torch.no_grad():
                draws = elbo(
                    network, Batch(given, torch.ones(4000)), torch.Generator().manual_seed(0)
                )[0]
            found.append(evidence(run.values[:, 0].numpy()) - float(draws.mean()))
        return np.array(found)

    before, after = gaps(0), gaps(400)
    assert (before > 0).all() and (after > 0).all()
    assert after.mean() < 0.3 * before.mean()


def test_a_checkpoint_with_an_unregistered_part_says_so(tmp_path, monkeypatch):
    overrides = ["model.transition=test_linear", "model.state=1", "trainer.max_steps=0"]
    model = seamline.fit(np.arange(30.0) % 7, 3, model="dynamics", overrides=overrides)
    model.save(tmp_path / "own.ckpt")
    monkeypatch.delitem(seamline.model.parts.TRANSITIONS, "test_linear")
    with pytest.raises(seamline.SeamlineError, match=r"no transition 'test_linear'.*register"):
        seamline.load(tmp_path / "own.ckpt")


@register("test_levels")
class LevelEmission(Emission):
    """All of a new emission in one place: it starts itself, and checks its own data."""

    def __init__(self, architecture):
        super().__init__(architecture)
        self.levels = torch.nn.Parameter(torch.zeros(architecture.regimes))

    @classmethod
    def check_series(cls, series):
        if series.values.max() > 100:
            raise seamline.SeamlineError(f"{series.name} is off the scale.")

    def initialise_from(self, start):
        for regime in range(len(self.levels)):
            self.levels[regime] = start.runs[0].values[start.paths[0] == regime].mean()

    def forward(self, states, values, seen):
        return Normal(self.levels, 0.2).log_prob(values) * seen


def test_a_users_part_starts_itself_and_checks_its_own_data():
    values = np.repeat([0, 9], [70, 30]) + np.random.default_rng(0).normal(size=100)
    settings = {
        "model": "dynamics",
        "overrides": ["model.emission=test_levels", "trainer.max_steps=0"],
    }
    model = seamline.fit(values, 2, **settings)
    assert model.segment(values[40:]).changepoints == [30]
    for refused in (
        lambda: model.segment(50 * values),
        lambda: seamline.fit(50 * values, **settings),
    ):
        with pytest.raises(seamline.SeamlineError, match="off the scale"):
            refused()
