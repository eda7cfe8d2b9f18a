"""Each model's evidence and estimates, against integration or a product of predictive densities."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp

from seamline import exact

NAN = np.nan


def one_segment(values, model):
    """The result under a length prior that allows no change."""
    return exact.segment(values, model, lengths=[0] * len(values) + [1], outliers=None)


def predictive_product(basis, targets, delta2, dof, scale):
    total, channels = 0.0, targets.shape[1]
    for row in range(len(targets)):
        h, y = basis[:row], targets[:row]
        spread = np.linalg.inv(np.eye(basis.shape[1]) / delta2 + h.T @ h)
        mean = spread @ h.T @ y
        df = dof + row - channels + 1
        shape = (np.diag(scale) + y.T @ (y - h @ mean)) * (1 + basis[row] @ spread @ basis[row])
        total += stats.multivariate_t(basis[row] @ mean, shape / df, df).logpdf(targets[row])
    return total


@pytest.mark.parametrize(
    ("model", "values", "family", "prior", "key"),
    [
        (
            exact.Poisson(1.5, 0.7),
            [2, 0, NAN, 5],
            stats.poisson.pmf,
            stats.gamma(1.5, scale=1 / 0.7),
            "rate",
        ),
        (
            exact.Exponential(2.0, 3.0),
            [0.2, NAN, 1.5, 4],
            lambda y, rate: rate * np.exp(-rate * y),
            stats.gamma(2, scale=1 / 3),
            "rate",
        ),
        (
            exact.Bernoulli(2.0, 1.5),
            [1, 0, NAN, 1, 1],
            stats.bernoulli.pmf,
            stats.beta(2, 1.5),
            "probability",
        ),
    ],
)
def test_one_parameter_models_agree_with_integration(model, values, family, prior, key):
    values = np.array(values)

    def moment(power):
        def integrand(p):
            return p**power * family(values[~np.isnan(values)], p).prod() * prior.pdf(p)

        return integrate.quad(integrand, *prior.support(), epsabs=0)[0]

    result = one_segment(values, model)
    assert result.log_evidence == pytest.approx(np.log(moment(0)), abs=1e-6)
    assert result.parameters[0][key] == pytest.approx(moment(1) / moment(0), abs=1e-6)


PRIORS = {"nu": 2.5, "gamma": 0.7, "delta2": 3.0, "mean": 0.4, "unit": 5.0}


@pytest.fixture
def gappy():
    values = np.random.default_rng(0).normal(size=(14, 4)).cumsum(axis=0)
    values[[0, 5, 6]] = NAN
    return values, np.flatnonzero(~np.isnan(values[:, 0]))


@pytest.mark.parametrize("orders", [(0,), (2,), (0, 1, 3)])
@pytest.mark.parametrize("basis", ["polynomial", "autoregressive"])
def test_regression_averages_the_predictive_products_of_its_orders(gappy, basis, orders):
    values, seen = gappy
    y, top = values[seen, :1] - 0.4, max(orders)
    design = np.vander(seen / 5, top + 1, increasing=True)
    if basis == "autoregressive":
        design = np.hstack([np.ones_like(y), *(np.roll(y, k) / 5 for k in range(1, top + 1))])
        design, y = design[top:], y[top:]
    each = [predictive_product(design[:, : k + 1], y, 3.0, 2.5, [0.7]) for k in orders]
    result = one_segment(values[:, 0], exact.Regression(basis=basis, orders=orders, **PRIORS))
    assert result.log_evidence == pytest.approx(logsumexp(each) - np.log(len(orders)))


@pytest.mark.parametrize("correlation", [0.8, -0.5])
def test_correlated_noise_gives_a_multivariate_student(gappy, correlation):
    values, seen = gappy
    design = np.vander(seen / 5, 3, increasing=True)
    noise = correlation ** np.abs(seen[:, None] - seen) / (1 - correlation**2)
    marginal = stats.multivariate_t(
        np.full(len(seen), 0.4), (noise + 3 * design @ design.T) * 0.7 / 2.5, 2.5
    )
    result = one_segment(
        values[:, 0], exact.Regression(orders=2, correlation=correlation, **PRIORS)
    )
    assert result.log_evidence == pytest.approx(marginal.logpdf(values[seen, 0]))


def test_blur_and_weight_act_on_the_likelihood():
    y = np.array([0.3, -1.2, 2.0])

    def joint(variance):
        density = stats.multivariate_normal(np.zeros(3), variance * (np.eye(3) + 2)).pdf(y)
        return (
            density * np.exp(-3 * 0.4 / (2 * variance)) * stats.invgamma(1, scale=0.5).pdf(variance)
        )

    model = exact.Regression(orders=0, gamma=1.0, delta2=2.0, mean=0.0, blur=0.4, weight=0.5)
    expected = 0.5 * np.log(integrate.quad(joint, 0, np.inf, epsabs=0)[0])
    assert one_segment(y, model).log_evidence == pytest.approx(expected, abs=1e-6)


def test_independent_channels_multiply_and_skip_their_own_gaps():
    values = np.array([[0.3, 2], [NAN, 0], [1.1, NAN], [-0.4, 3], [0.9, 1]])
    models = [exact.Regression(basis="autoregressive", **PRIORS), exact.Poisson(1.0, 1.0)]
    parts = [one_segment(values[:, k], model) for k, model in enumerate(models)]
    both = one_segment(values, exact.Independent(models))
    assert both.log_evidence == pytest.approx(parts[0].log_evidence + parts[1].log_evidence)
    np.testing.assert_allclose(both.parameters[0]["rate"], [NAN, 7 / 5])


@pytest.mark.parametrize(
    ("basis", "order"), [("polynomial", 0), ("polynomial", 2), ("autoregressive", 2)]
)
def test_full_covariance_is_its_predictive_product(gappy, basis, order):
    values, seen = gappy
    y, design = values[seen] - 0.4, np.vander(seen / 5, order + 1, increasing=True)
    if basis == "autoregressive":
        design = np.hstack([np.ones((len(y) - 2, 1)), y[1:-1] / 5, y[:-2] / 5])
        y = y[2:] - 0.6 * y[1:-1]
    values[5, 1] = 3.0  # One cell does not make a row complete.
    model = exact.FullCovariance(basis=basis, order=order, persistence=0.6, **PRIORS)
    expected = predictive_product(design, y, 3.0, 2.5 + 3, [0.7] * 4)
    assert one_segment(values, model).log_evidence == pytest.approx(expected)


def test_graphical_evidence_is_cliques_over_separators_averaged_over_graphs(gappy):
    values, seen = gappy

    def marginal(*members):
        y, size = values[seen][:, members] - 0.4, len(members)
        return predictive_product(np.vander(seen / 5, 2), y, 3.0, 2.5 + size - 1, [0.7] * size)

    def graph(*edges):
        joined = np.zeros((4, 4), bool)
        joined[tuple(np.transpose(edges))] = True
        return joined | joined.T

    graphs = [graph((0, 1), (0, 2), (1, 2), (1, 3), (2, 3)), graph((0, 3), (3, 1))]
    each = np.array(
        [
            marginal(0, 1, 2) + marginal(1, 2, 3) - marginal(1, 2),
            marginal(0, 3) + marginal(1, 3) - marginal(3) + marginal(2),
        ]
    )
    prior = np.array([(1 / 3) ** edges * (2 / 3) ** (6 - edges) for edges in (5, 2)])
    joint = each + np.log(prior / prior.sum())
    model = exact.Graphical(graphs=graphs, order=1, **PRIORS)
    result = one_segment(values, model)
    assert result.log_evidence == pytest.approx(logsumexp(joint))
    probs = np.exp(joint - logsumexp(joint))
    np.testing.assert_allclose(result.edge_probs[0], probs[0] * graphs[0] + probs[1] * graphs[1])
    best = graphs[np.argmax(probs)]
    assert np.array_equal(result.graphs[0], best)
    precision = np.linalg.inv(result.parameters[0]["covariance"])
    assert np.array_equal(np.abs(precision) > 1e-9, best | np.eye(4, dtype=bool))

    complete = one_segment(values, replace(model, graphs=[np.ones((4, 4))]))
    full = one_segment(values, exact.FullCovariance(order=1, **PRIORS))
    assert complete.log_evidence == pytest.approx(full.log_evidence)


def test_estimates_are_in_the_units_of_the_data():
    rng = np.random.default_rng(1)
    noise = 2 * rng.normal(size=400)
    result = exact.segment(np.r_[np.full(200, 50.0), 300 - 0.5 * np.arange(200)] + noise)
    assert result.segment_models == ["constant", "linear"]
    assert result.parameters[0] == pytest.approx({"intercept": 50, "slope": 0, "sd": 2}, abs=0.4)
    assert result.parameters[1] == pytest.approx(
        {"intercept": 300, "slope": -0.5, "sd": noise[200:].std()}, rel=0.03
    )

    effect, values = np.array([[0.5, 0.0], [2.0, -0.3]]), np.zeros((1500, 2))
    for row in range(1, 1500):
        values[row] = [1, -2] + effect @ values[row - 1] + [1, 3] * rng.normal(size=2)
    alone = one_segment(values[:, 0], "autoregressive")
    assert alone.segment_models == ["AR(1)"]
    expected = {"intercept": 1, "lag_1": 0.5, "lag_2": 0, "lag_3": 0, "sd": 1}
    assert alone.parameters[0] == pytest.approx(expected, abs=0.12)
    joint = one_segment(values, exact.FullCovariance(basis="autoregressive", order=1)).parameters[0]
    np.testing.assert_allclose(joint["lag_1"], effect, atol=0.15)
    np.testing.assert_allclose(joint["intercept"], [1, -2], atol=0.35)
    np.testing.assert_allclose(joint["covariance"], np.diag([1, 9]), atol=0.6)
