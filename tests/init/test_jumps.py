"""The initialiser `jumps`."""

from itertools import combinations

import numpy as np
import pytest
from init.processes import blows, labelled

import seamline
from seamline.config import MODELS, TaskConfig
from seamline.init.blocks.grid import abutting
from seamline.init.build import posed
from seamline.init.mixtures.jumps import JumpSearch, _best_changes


def started_changes(runs, count):
    paths = JumpSearch(posed(runs, TaskConfig(segments=count), MODELS["shapes"])).paths(count)
    return np.array([np.flatnonzero(np.diff(path)) + 1 for path in paths])


def true_changes(runs):
    return np.array([np.flatnonzero(np.diff(run.labels)) + 1 for run in runs])


def test_abutting_windows_have_numpys_moments():
    column = np.random.default_rng(0).normal(size=40)
    before, after = column[13:20], column[20:27]
    expected = [after.mean() - before.mean(), before.var() + 0.5, after.var() + 0.5]
    np.testing.assert_allclose(abutting(column, 7, 0.5)[:, 20], expected)


@pytest.mark.parametrize("seed", range(12))
def test_the_best_changes_are_those_of_brute_force(seed):
    count, width = 1 + seed % 3, 1 + seed % 4
    matches = np.random.default_rng(seed).normal(size=(16, count))
    allowed = (it for it in combinations(range(1, 16), count) if (np.diff(it) >= width).all())
    best = max(allowed, key=lambda rows: matches[rows, range(count)].sum())
    assert tuple(_best_changes(matches, width)) == best


def test_stages_that_die_away_are_cut_where_they_begin():
    runs = blows(8)
    assert abs(started_changes(runs, 3) - true_changes(runs)).max() <= 30


def test_a_jump_that_all_runs_share_beats_a_greater_one_that_each_has_in_its_own_way():
    rng, runs = np.random.default_rng(0), []
    for index in range(12):
        labels = 1 * (np.arange(600) >= rng.integers(250, 350))
        values = rng.normal(size=(600, 4))
        values[:, 0] += 3 * labels
        if index % 2:
            values[(100, 500)[index % 4 // 2] :, 1 + index % 3] += (-1) ** (index // 6) * 6
        runs.append(labelled(values, labels, index))
    assert abs(started_changes(runs, 2) - true_changes(runs)).max() <= 10


def test_one_segment_has_no_change():
    assert started_changes(blows(2), 1).size == 0


@pytest.mark.parametrize("seed", range(2))
def test_it_finds_the_number_of_stages(seed):
    search = JumpSearch(posed(blows(8, seed), TaskConfig(), MODELS["shapes"]))
    assert search.best_count() == 3 and search.conclusion(3).supported


def test_runs_without_a_change_get_none():
    rng = np.random.default_rng(0)
    runs = [labelled(rng.normal(size=(300, 2)), None, index) for index in range(6)]
    model = seamline.fit(runs, overrides=["trainer.max_steps=0"])
    assert not any(result.changepoints for result in model.segment(runs))
