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
from seamline.model.network import Batch
from seamline.model.observations import Steps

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
            steps = Steps.join([network.architecture.observer(run, torch.arange(ROWS))] * 4000)
            with torch.no_grad():
                draws = network.elbo(
                    Batch(steps, torch.ones(4000)), torch.Generator().manual_seed(0)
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
    monkeypatch.delitem(seamline.model.parts._registered, (Transition, "test_linear"))
    with pytest.raises(seamline.SeamlineError, match=r"no transition 'test_linear'.*register"):
        seamline.load(tmp_path / "own.ckpt")
