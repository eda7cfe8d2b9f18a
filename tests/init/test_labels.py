"""From labels to a start: what each row may be, what is held out, and the alignment."""

import numpy as np
import pytest
from training.labelled import NAMES, runs_of, table_of

from seamline.config import MODELS, TaskConfig
from seamline.data import simulate, with_known
from seamline.init.labelled.known_rows import UNKNOWN, KnownRows
from seamline.init.labelled.labels import labels_of
from seamline.init.labelled.start import aligned, labelled_start
from seamline.training.held_labels import hold_out

KNOWN = KnownRows(np.array([2, 10, 30]), np.array([5, 11, 33]), np.array([0, 1, 2]))


def labelled_task(runs, table=None, **settings):
    runs, task = runs if table is None else with_known(runs, table), TaskConfig(**settings)
    return runs, task, labels_of(runs, task)


def alignment(*given, **settings):
    runs, task, labels = labelled_task(*given, **settings)
    found = aligned([run.values for run in runs], task, MODELS["taught"], labels)
    number = np.array([NAMES.index(name) for name in task.order or labels.names])
    right = number[np.concatenate(found.found.paths)] == np.concatenate([r.labels for r in runs])
    return right.mean(), found


def test_a_single_known_row_survives_a_stride():
    assert KNOWN.at(np.arange(0, 20, 4)).tolist() == [UNKNOWN, 0, UNKNOWN, 1, UNKNOWN]


def test_a_gap_leaves_a_row_the_regimes_on_its_two_sides():
    def allowed(gap):
        rows = KNOWN.allowed(np.arange(40), 3, gap)[[0, 3, 7, 13, 20, 39]]
        return ["".join(map(str, np.flatnonzero(row))) for row in rows]

    assert allowed(0) == ["012", "0", "012", "012", "012", "012"]
    assert allowed(4) == ["0", "0", "01", "12", "012", "012"]


@pytest.mark.parametrize(("labelled", "clicks"), [(1, False), (2, True), (3, False), (20, False)])
def test_each_known_row_is_either_held_out_or_learned_from(labelled, clicks):
    runs = runs_of(20)
    runs, _, labels = labelled_task(runs, table_of(runs[:labelled], clicks))
    split = hold_out(labels, runs, 0.1)
    assert split.source.startswith("parts of") == (labelled < 3)
    assert len(split.held) == {1: 1, 2: 2, 3: 1, 20: 2}[labelled]
    assert split.rest.shows_every_regime
    for index, known in labels.known.items():
        rows = np.arange(len(runs[index]))
        held, rest = (
            part[index].at(rows) if index in part else np.full(len(rows), UNKNOWN)
            for part in (split.held, split.rest.known)
        )
        assert (np.minimum(held, rest) == UNKNOWN).all()
        assert (np.maximum(held, rest) == known.at(rows)).all()
    assert not hold_out(labels, runs, 0).held


def test_gaps_are_closed_only_if_every_segment_is_marked():
    runs = runs_of(6)
    clicks = table_of(runs[:4], clicks=True)
    (every, closed), (some, left_open) = alignment(runs, clicks), alignment(runs, clicks[::3])
    assert closed.found.gap > 0 and left_open.found.gap == 0
    assert min(every, some) > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_one_row_of_each_regime_is_enough_wherever_it_lies(seed):
    runs = runs_of(3, seed, order=[0, 1, 2])
    assert alignment(runs, table_of(runs[:1], clicks=True))[0] > 0.8


def test_an_order_alone_tells_two_rhythms_apart():
    assert alignment(simulate.runs("demo", 8), order=NAMES)[0] > 0.95


@pytest.mark.parametrize("offset", [0, 4])
def test_runs_are_centred_one_by_one_only_if_they_need_it(offset):
    runs = runs_of(8, offset=offset)
    right, found = alignment(runs, table_of(runs[:3]))
    assert bool(found.scaling.drifts.any()) == bool(offset)
    assert right > 0.9


@pytest.mark.parametrize(("gain", "anchored"), [(0, 16), (0.4, 2)])
def test_unlabelled_runs_are_anchored_only_if_runs_are_alike(gain, anchored):
    runs = runs_of(16, gain=gain)
    runs, task, labels = labelled_task(runs, table_of(runs[:2]))
    start = labelled_start(runs, task, MODELS["taught"], labels)
    assert len(start.paths) == anchored
    assert start.variation[1] == pytest.approx(gain, abs=0.12)


def test_a_mark_anchors_its_segment_and_a_stretch_only_its_own_rows():
    runs = runs_of(3)
    table = table_of(runs[:2])
    (first, second, end), other = table.start[table.series == "run1"][:3], table.series == "run0"
    table = table[other | (table.start < end)].reset_index(drop=True)
    table.loc[len(table) - 2, ["start", "end"]] = first + 5, first + 10
    table.loc[len(table) - 1, ["start", "end"]] = second + 5, second + 6
    anchored = alignment(runs, table)[1].anchors[1] != UNKNOWN
    assert np.flatnonzero(anchored[: second - 3]).tolist() == list(range(first + 5, first + 10))
    assert anchored[second + 3 : end - 3].all() and not anchored[end + 3 :].any()
