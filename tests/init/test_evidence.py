"""The initialisers' tables and searches against brute force."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy.signal import lfilter

from seamline.evidence.partitions import Partitions
from seamline.init.blocks.diagnostics import dispersion
from seamline.init.blocks.grid import Grid
from seamline.init.blocks.regression import regressions
from seamline.init.blocks.vocabulary import Vocabulary
from seamline.init.blocks.votes import Votes
from seamline.model.scaling import Scaling


def scaled(values):
    scaling = Scaling(values.shape[1])
    scaling.learn([values], outliers=None, drift=False)
    return [scaling(values)]


@pytest.mark.parametrize("seed", range(5))
def test_partitions_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    table, edges = rng.normal(size=(10, 10)), np.cumsum(rng.integers(1, 4, 10))
    cuts = Partitions(table, edges, shortest=3)
    for segments in (2, 3, 4):
        totals = {
            inner: sum(table[pair] for pair in pairwise((0, *inner, 9)))
            for inner in combinations(range(1, 9), segments - 1)
            if np.diff(edges[[0, *inner, 9]]).min() >= 3
        }
        best = max(totals, key=totals.get)
        assert cuts.gain(segments) == pytest.approx(totals[best] - table[0, 9])
        assert tuple(np.flatnonzero(np.diff(cuts.labels(segments))) + 1) == best


def test_tables_of_segments_agree_with_the_evidence_of_sets():
    runs = scaled(np.random.default_rng(0).normal(size=(600, 2)).cumsum(0))
    grid = Grid.over(runs, 20, 1)
    votes = Votes.of(Vocabulary.of(runs, 16, np.random.default_rng(0)), grid)
    spans = [(0, 20), (3, 4), (5, 17)]
    members = np.array(
        [[first <= block < last for block in range(20)] for first, last in spans], float
    )
    for source in (votes, *regressions(runs, grid, 8)):
        table = source.segment_table(grid.spans[0])
        np.testing.assert_allclose(
            [table[span] for span in spans], source.evidence(members), atol=1e-3
        )


def test_dispersion_is_one_for_a_true_model_and_the_long_run_variance_otherwise():
    runs = scaled(lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=40_000))[:, None])
    grid = Grid([np.arange(0, 40_001, 200)])
    independent, true = regressions(runs, grid, 1)
    labels = np.zeros(200, dtype=int)
    assert dispersion(true, grid, labels, pieces=200) == pytest.approx(1, abs=0.2)
    of_mean, of_variance = 1.8 / 0.2, (1 + 0.8**2) / (1 - 0.8**2)
    assert dispersion(independent, grid, labels, pieces=200) == pytest.approx(
        (of_mean + of_variance) / 2, rel=0.2
    )
