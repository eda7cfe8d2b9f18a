"""The shortcut of `shapes`, against its parts run one by one as in training."""

import numpy as np
import pytest
import torch

from seamline.model import Architecture, inference
from seamline.model.covariates import Covariates
from seamline.model.elbo import terms_at
from seamline.model.scaling import Run
from seamline.model.shapes.family import Shapes
from seamline.model.shapes.parts import WindowEmission

TIMED = Covariates(inputs=(("u", 0.0, 1.0),), span=100.0)
SIZES = [
    {"channels": 1, "widths": (4, 64, 256), "lags": 0},
    {"channels": 3, "widths": (4, 8, 16), "lags": 11},
    {"channels": 17, "widths": (5, 13), "lags": 1},
    {"channels": 2, "widths": (4,), "lags": 2, "codewords": 3000},
    {"channels": 2, "widths": (8, 32), "lags": 0, "emission": "trends"},
    {"channels": 2, "widths": (8, 32), "lags": 1, "emission": "trends", "covariates": TIMED},
]


def network_of(**sizes):
    """With every weight and buffer away from its initial value, many of which are 0 or 1."""
    torch.manual_seed(0)
    usual = {"encoder": "projection", "transition": "vocabulary", "emission": "windows"}
    usual |= {"family": "shapes", "regimes": 3, "state": 4, "hidden": 5, "history": 0}
    network = Shapes(Architecture(**usual | {"codewords": 7} | sizes)).requires_grad_(False)
    for part in network.parts:
        for name, weights in part.state_dict().items():
            if name.endswith("together"):
                weights.fill_(True)
            elif not name.endswith("root"):
                weights += 0.3 * torch.rand(weights.shape)
    return network


def run_of(network, length, gaps):
    sizes = network.architecture
    values, seen = torch.randn(length, sizes.channels), torch.ones(length, sizes.channels) > 0
    # With so few bits a flat window's mean is exact. Standardising would magnify its rounding.
    values = (values * 256).round() / 256
    values[length // 4 : length // 3] = 0.75
    if gaps:
        seen = torch.rand(values.shape) > 0.1
        seen[length // 3 : 5 * length // 6, 0] = seen[-3:] = False
    shared = sizes.covariates.shared
    return Run(values, seen, torch.randn(length, shared) if shared else None)


def by_parts(network, run, rows):
    given = network.observe(run, torch.from_numpy(rows))
    total = terms_at(network, given, *network.encoder(given.values, given.seen), None).total
    scored = given.latent[0] & run.seen[rows].any(1)
    return total[0], scored


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("gaps", [False, True])
def test_the_shortcut_gives_what_the_parts_do(sizes, gaps):
    network = network_of(**sizes)
    long, *brief = (run_of(network, length, gaps) for length in (600, 1, 2, 9))
    rows = np.arange(600), np.arange(290, 310), np.r_[3:9, 40, 41, 320, 595, 599], np.r_[500]
    pieces = [(long, each) for each in rows] + [(run, np.arange(len(run))) for run in brief]
    for together in (pieces, *([piece] for piece in pieces)):
        total, scored = network.shortcut()(together)
        each = zip(*(by_parts(network, *piece) for piece in together), strict=True)
        expected, expected_scored = map(torch.cat, each)
        assert scored.tolist() == expected_scored.tolist()
        np.testing.assert_allclose(total, expected, rtol=1e-5, atol=1e-3)
        # What tells the regimes apart is small beside what they share.
        rounding = 1e-4 + 4e-7 * float(expected.abs().max())
        np.testing.assert_allclose(total.diff(), expected.diff(), atol=rounding)


def scores(network):
    values = np.random.default_rng(0).normal(size=(80, 2))
    return inference.score_runs(network, [network.scaling(values)], ["run"], False)[1]


def test_a_subclass_of_a_part_is_run_itself():
    class Raised(WindowEmission):
        def forward(self, states, values, seen):
            return super().forward(states, values, seen) + 7

    network = network_of(channels=2, widths=(4, 8), lags=2)
    before, raised = scores(network), Raised(network.architecture)
    raised.load_state_dict(network.emission.state_dict())
    network.emission = raised.requires_grad_(False)
    np.testing.assert_allclose(scores(network) - before, 7, atol=1e-2)


def test_scores_follow_the_weights_as_they_train():
    network = network_of(channels=2, widths=(4, 8), lags=2)
    before = scores(network)
    network.encoder.log_std += 1
    np.testing.assert_allclose(scores(network) - before, network.encoder.log_std.numel(), atol=1e-2)
