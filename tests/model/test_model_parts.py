"""Each part's density against an independent one."""

import numpy as np
import pytest
import torch
from scipy import stats

from seamline import SeamlineError
from seamline.model import Architecture, Encoder, register
from seamline.model.dynamics.family import Dynamics
from seamline.model.scaling import Run, Scaling
from seamline.model.shapes.autoregression import Autoregression
from seamline.model.shapes.family import Shapes
from seamline.model.shapes.parts import BACKGROUND_WEIGHT, _MixtureSums
from seamline.model.windows import Windows

SIZES = {"channels": 2, "regimes": 3, "state": 2, "hidden": 5}


def shaken(module):
    """Away from the initial values, many of which are zero."""
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.2 * torch.randn(parameter.shape, generator=generator)
    return module.requires_grad_(False)


def dynamics(emission="gaussian", history=1):
    torch.manual_seed(0)
    names = {"encoder": "conv", "transition": "mlp", "emission": emission}
    return shaken(Dynamics(Architecture(**names, **SIZES, history=history)))


@pytest.mark.parametrize("name", ["gaussian", "student_t", "poisson", "bernoulli"])
def test_emission_matches_scipy_and_leaves_missing_cells_out(name):
    emission, states = dynamics(name).emission, torch.randn(2, 7, 2)
    values = emission.draw(states)[:, :, 0]
    seen = torch.rand(values.shape) > 0.3
    first, *second = (each.permute(2, 0, 1).numpy() for each in emission._predict(states))
    cells = values.reshape(14, 1, 2).numpy()
    expected = {
        "gaussian": lambda: stats.norm.logpdf(cells, first, np.exp(second[0])),
        "student_t": lambda: stats.t.logpdf(
            cells, 2 + emission.log_spare_dof.exp()[:, 0].numpy(), first, np.exp(second[0])
        ),
        "poisson": lambda: stats.poisson.logpmf(cells, np.exp(first)),
        "bernoulli": lambda: stats.bernoulli.logpmf(cells, 1 / (1 + np.exp(-first))),
    }[name]()
    expected = (expected * seen.reshape(14, 1, 2).numpy()).sum(2)
    np.testing.assert_allclose(emission(states, values, seen).flatten(0, 1), expected, atol=1e-4)


@pytest.mark.parametrize("history", [0, 1, 3])
def test_transition_sees_its_history_and_no_more(history):
    transition, states = dynamics(history=history).transition, torch.randn(1, 10, 2)
    moved = states.clone()
    moved[0, 4] += 1
    changed = (transition(states) != transition(moved)).any(2)[0]
    assert changed.nonzero().flatten().tolist() == list(range(4, 5 + history))


@pytest.mark.parametrize("earlier_steps", [0, 1, 4])
def test_transition_draws_from_its_own_density(earlier_steps):
    transition, earlier = dynamics(history=2).transition, torch.randn(1, earlier_steps, 2)
    centre, out = (transition.draw(earlier, torch.full((1, 2), z))[0, 1] for z in (0.0, 1.0))
    point = torch.randn(2)
    density = transition(torch.cat([earlier, point[None, None]], 1))[0, -1, 1]
    assert float(density) == pytest.approx(
        stats.norm.logpdf(point, centre, out - centre).sum(), abs=1e-4
    )


def test_vocabulary_is_a_mixture_over_which_view_is_the_regimes_own():
    names = {"encoder": "projection", "transition": "vocabulary", "emission": "windows"}
    sizes = Architecture(**names, **SIZES, history=0, widths=(4, 8), codewords=6)
    part = shaken(Shapes(sizes).transition)
    part.unit.fill_(0.7)
    states = torch.randn(1, 5, 4 * 2)
    normal = torch.distributions.Normal(0.7 * part.centres, 0.7 * part.log_std.exp()[..., None])
    codes = normal.log_prob(states.view(5, 4, 1, 2)).sum(3).double().exp()  # (step, view, code)
    common = (codes * part.common_logits.softmax(1)).sum(2)
    own = (codes[..., None] * part.regime_logits.softmax(1)).sum(2)
    own = (1 - BACKGROUND_WEIGHT) * own + BACKGROUND_WEIGHT * common[..., None]
    others = [common[:, [u for u in range(4) if u != view]].prod(1) for view in range(4)]
    expected = sum(own[:, view] * others[view][:, None] for view in range(4)) / 4
    np.testing.assert_allclose(part(states)[0], expected.log(), atol=1e-4)


def test_mixture_sums_have_the_gradient_of_their_definition():
    inputs = [
        torch.rand(2, *shape, dtype=torch.float64, requires_grad=True)
        for shape in ((4, 3), (5, 3), (5, 2))
    ]

    def log_sums(*inputs):
        sums, top = _MixtureSums.apply(*inputs)
        return sums.log() + top

    assert torch.autograd.gradcheck(log_sums, inputs)


@pytest.mark.parametrize("training", [False, True])
def test_autoregression_integrates_missing_cells_out(training):
    torch.manual_seed(0)
    part = Autoregression(channels=3, lags=1, regimes=1)
    part.noise.copy_(torch.tensor([[1.0, 0, 0], [0.8, 0.5, 0], [-0.3, 0.4, 2]]))
    part.root.copy_(part.noise.inverse().tril())
    part.weights.normal_()
    lags, values = torch.randn(2, 8, 3)
    seen = torch.tensor([[row >> bit & 1 for bit in range(3)] for row in range(8)]).bool()
    with torch.set_grad_enabled(training):
        found = part(lags, values, seen)[:, 0].detach()
    means = (part.weights[0, :, 0] + lags @ part.weights[0, :, 1:].T).numpy()
    shape, dof = (part.noise[0] @ part.noise[0].T).numpy(), 2 + np.exp(3.5)
    assert found[0] == 0
    for row, kept in list(enumerate(seen.numpy()))[1:]:
        marginal = stats.multivariate_t(means[row, kept], shape[np.ix_(kept, kept)], dof)
        assert float(found[row]) == pytest.approx(marginal.logpdf(values[row, kept]), abs=1e-3)


def test_windows_are_centred_and_averaged():
    windows, ramp = Windows(1, (4, 32), lags=2), torch.arange(100.0)[:, None]
    steps = windows(Run(ramp, torch.ones(100, 1, dtype=torch.bool)), torch.tensor([50]))
    short, long = windows.views_of(steps.values)[0, 0, :2]
    assert short.tolist() == np.repeat([48, 49, 50, 51], 4).tolist()
    assert long.tolist() == np.arange(34.5, 66, 2).tolist()
    sides = [windows.side_of(steps.values, side).flatten().tolist() for side in (0, 1)]
    assert sides == [[48, 49], [52, 51]]


def test_scaling_drops_spikes_but_keeps_steps_and_noisy_stretches():
    values = np.random.default_rng(0).normal(size=(2000, 1))
    values[500:] += 40
    values[1500:1560] = 40 + 15 * np.random.default_rng(1).normal(size=(60, 1))
    values[[100, 900]] += 50
    scaling = Scaling(1)
    scaling.learn([values], outliers=6.1, drift=False)
    dropped = set(np.flatnonzero(~scaling(values).seen).tolist())
    assert {100, 900} <= dropped
    assert all(1500 <= row < 1560 for row in dropped - {100, 900}) and len(dropped) < 6


def test_register_refuses_what_is_no_part_and_built_in_names():
    with pytest.raises(SeamlineError, match="must inherit"):
        register("plain")(torch.nn.Linear)
    with pytest.raises(SeamlineError, match="built-in"):
        register("conv")(type("Mine", (Encoder,), {}))
