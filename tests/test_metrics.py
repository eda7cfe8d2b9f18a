from itertools import pairwise

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

from seamline import SeamlineError
from seamline.metrics import F1, AdjustedRand, Covering, adjusted_rand, covering, f1


def covering_by_sets(predicted, truth, rows):
    found, true = (
        [set(range(start, end)) for start, end in pairwise([0, *changes, rows])]
        for changes in (predicted, truth)
    )
    return sum(len(a) * max(len(a & b) / len(a | b) for b in found) for a in true) / rows


def test_covering_equals_its_definition():
    rng = np.random.default_rng(0)
    for _ in range(200):
        rows = int(rng.integers(6, 60))
        predicted, *annotators = (
            sorted(rng.choice(np.arange(1, rows), rng.integers(5), replace=False)) for _ in range(4)
        )
        each = [covering_by_sets(predicted, truth, rows) for truth in annotators]
        assert covering(predicted, annotators[0], rows) == pytest.approx(each[0])
        assert covering(predicted, annotators, rows) == pytest.approx(np.mean(each))


@pytest.mark.parametrize(
    ("predicted", "truth", "precision", "recall"),
    [
        ([], [], 1, 1),
        ([55], [50], 1, 1),
        ([56], [50], 1 / 2, 1 / 2),
        ([49, 51], [50], 2 / 3, 1),
        ([50], [49, 51], 1, 2 / 3),
        ([20, 80], [[20], [20, 50], []], 2 / 3, (1 + 2 / 3 + 1) / 3),
    ],
)
def test_f1_on_worked_cases(predicted, truth, precision, recall):
    assert f1(predicted, truth, 100) == pytest.approx(2 / (1 / precision + 1 / recall))


@pytest.mark.parametrize(("rows", "kinds"), [(1, 1), (9, 1), (12, 3), (300, 40), (300_000, 2)])
def test_adjusted_rand_equals_scikit_learn(rows, kinds):
    rng = np.random.default_rng(rows)
    true = rng.integers(kinds, size=rows)
    predicted = np.where(rng.random(rows) < 0.7, true, rng.integers(kinds, size=rows)) - 1
    assert adjusted_rand(predicted, true) == pytest.approx(adjusted_rand_score(true, predicted))


def test_the_ends_of_a_series_are_not_changes():
    assert covering([0, 40, 100], [40], 100) == f1([40, 100], [0, 40], 100) == 1


def test_impossible_input_is_refused():
    with pytest.raises(SeamlineError, match="changepoint 120"):
        covering([120], [40], 100)
    with pytest.raises(SeamlineError, match="one label a row"):
        adjusted_rand([0, 1], [0, 1, 1])


def test_metrics_average_over_series_and_take_tensors():
    cover, margin, rand = Covering(), F1(margin=10), AdjustedRand()
    for predicted in ([60], []):
        cover.update(torch.tensor(predicted), torch.tensor([50]), 100)
        margin.update(predicted, [[50]], 100)
    rand.update(torch.tensor([1, 1, 0, 0]), [0, 0, 1, 1])
    rand.update([0, 0, 0, 0], [0, 0, 1, 1])
    assert cover.compute() == pytest.approx(((50 / 60 + 40 / 50) / 2 + 0.5) / 2)
    assert margin.compute() == pytest.approx((1 + 2 / 3) / 2)
    assert rand.compute() == pytest.approx(0.5)


def test_ranks_with_unequal_shares_give_the_mean_over_all_series():
    other_rank = {torch.float32: torch.tensor(1.0), torch.int64: torch.tensor(3)}
    metric = Covering(
        dist_sync_fn=lambda state, group: [state, other_rank[state.dtype]],
        distributed_available_fn=lambda: True,
    )
    metric.update([50], [50], 100)
    assert metric.compute() == pytest.approx((1 + 1) / (1 + 3))
