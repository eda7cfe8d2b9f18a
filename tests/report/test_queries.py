import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from report.made_up import result

import seamline
from seamline.data import Stretch
from seamline.report.queries import candidates, most_useful
from seamline.result import HeldOut

NAMES = ["rest", "lift", "lower"]


def asked(*results, known=()):
    """What is `known` is of the first series."""
    each = [candidates(own, () if at else known) for at, own in enumerate(results)]
    return most_useful(each)


def trained(kinds=(0, 1, 2) * 40, length=50, **more):
    rows = length * len(kinds)
    return result(range(length, rows, length), rows, kinds=kinds, row_scores=np.zeros(rows), **more)


def blur(found, rows, rival):
    found.regime_probs[rows] *= 0.55
    found.regime_probs[rows, rival] += 0.45


def labels(found, start, end):
    edges = [start, *(row for row in found.changepoints if start < row < end), end]
    return [Stretch(a, b, found.names[found.regimes[a]], "") for a, b in pairwise(edges)]


@pytest.mark.parametrize("seed", range(60))
def test_ten_if_there_is_room_and_no_row_twice(seed):
    rng = np.random.default_rng(seed)
    rows = int(np.exp(rng.uniform(0, 9)))
    changes = sorted({*rng.integers(rows, size=rng.choice([0, 2, 30, 900])).tolist()} - {0})
    scores = np.zeros(rows) if seed % 2 else None
    found = result(changes, rows, kinds=np.arange(len(changes) + 1) % 3, row_scores=scores)
    edges = np.unique(rng.integers(rows // 2 + 1, size=rng.choice([0, 4, 40]))) * 2
    known = [Stretch(a, b, "rest", "") for a, b in zip(edges[::2], edges[1::2], strict=False)]
    times = np.zeros(rows, dtype=int)
    for stretch in known:
        times[stretch.start : stretch.end] += 1
    free = (times == 0).sum()
    chosen = asked(found, known=known)
    assert len(chosen) == min(10, free)
    for _, query in chosen:
        assert 0 <= query.start < query.end <= rows
        assert query.reason
        times[query.start : query.end] += 1
    assert times.max() <= 1


def test_nothing_is_asked_if_all_is_known():
    found = trained(names=NAMES)
    assert asked(found, known=labels(found, 0, 6000)) == []
    assert most_useful([]) == []


def test_single_known_rows_do_not_cut_stretches_short():
    clicks = [Stretch(row, row + 1, "rest", "") for row in range(5, 6000, 50)]
    assert min(q.end - q.start for _, q in asked(trained(names=NAMES), known=clicks)) > 100


@pytest.mark.parametrize("length", [10, 50, 2000])
def test_a_stretch_spans_a_few_segments(length):
    for _, query in asked(trained(length=length)):
        assert 2 * length <= query.end - query.start <= 6 * length


def test_a_few_long_segments_are_asked_about_briefly_and_at_their_changes():
    # Both changes lie where even cuts would fall.
    chosen = [query for _, query in asked(result((4000, 7000), 10_000))]
    assert sum(query.end - query.start for query in chosen) < 3000
    for row in 4000, 7000:
        assert any(query.start + 20 < row < query.end - 20 for query in chosen)


def test_a_change_between_named_regimes_is_called_one():
    reasons = [query.reason for _, query in asked(trained([0, 1], 5000, names=NAMES))]
    assert "a change from rest to lift" in reasons


def test_every_regime_is_shown_before_any_has_a_label():
    kinds = np.tile([0, 1], 100)
    kinds[[21, 77, 130, 171]] = 2, 3, 4, 5
    found = trained(kinds)
    shown = np.concatenate([found.regimes[q.start : q.end] for _, q in asked(found)])
    assert set(shown) == set(range(6))


def test_one_rare_series_among_hundreds_is_found():
    runs = [trained([0, 1] * 8, 10) for _ in range(300)]
    runs[211] = trained([0, 1] * 4 + [2, 2] + [0, 1] * 3, 10)
    assert any(at == 211 and q.start < 100 and q.end > 80 for at, q in asked(*runs))


def test_one_doubt_in_a_long_run_is_found_and_put_in_the_users_words():
    found = trained((0, 1, 2) * 400, names=NAMES)
    blur(found, slice(30_050, 30_100), rival=2)
    (query,) = (q for _, q in asked(found, known=labels(found, 0, 1000)) if "unsure" in q.reason)
    assert query.start < 30_075 < query.end
    assert query.reason == "unsure between lift and lower"


def test_a_common_doubt_does_not_crowd_out_another():
    found = trained(names=NAMES)
    blur(found, found.regimes == 0, rival=1)
    blur(found, slice(3100, 3150), rival=1)
    reasons = {query.reason for _, query in asked(found)}
    assert {"unsure between rest and lift", "unsure between lower and lift"} <= reasons


def test_labels_in_one_run_turn_the_questions_to_runs_unlike_it():
    runs = [trained(names=NAMES) for _ in range(4)]
    runs[3].series.values[:, 1] += 10
    assert asked(*runs)[0][0] != 3
    assert asked(*runs, known=labels(runs[0], 0, 6000))[0][0] == 3


def test_runs_that_look_alike_are_each_asked_about():
    chosen = asked(*(trained(names=NAMES) for _ in range(10)))
    assert len({at for at, _ in chosen}) >= 8


def test_only_a_regime_without_a_name_is_said_to_have_no_label():
    def unlabelled(**more):
        chosen = asked(trained(**more))
        return {query.reason for _, query in chosen if "no label" in query.reason}

    found = trained([0, 1, 2] * 40, names=["rest", "lift", "unnamed 1"])
    assert asked(found)[0][1].reason == "a typical stretch with unnamed 1, which has no label yet"
    assert unlabelled()
    assert not unlabelled(names=NAMES)
    assert not unlabelled(held_out=HeldOut(np.eye(3, dtype=int), "run"))


def test_a_change_that_nearly_was_is_asked_about():
    found = result((), 10_000)
    found.change_probs[6120:6130] = 0.04
    reasons = {query.reason: query for _, query in asked(found)}
    query = reasons["unsure whether there is a change, or where"]
    assert query.start <= 6120 < query.end


def test_exact_is_not_made_to_compute_its_regime_probabilities():
    values = np.random.default_rng(0).normal(size=300) + np.repeat([0, 6, 0], 100)
    found = seamline.exact.segment(values)
    assert len(asked(found)) == 10
    assert "regime_probs" not in vars(found)


@pytest.mark.filterwarnings("error")
def test_gaps_constants_categories_and_units_do_not_hide_an_unlike_run():
    columns = ("flow", "gaps", "empty", "constant", "huge", "valve")
    runs = []
    for at in range(4):
        rng = np.random.default_rng(at)
        values = rng.normal(size=(6000, 6)) * [1e-9, 1e6, np.nan, 0, 1e300, 0]
        values[rng.random(6000) < 0.5, 1] = np.nan
        values[:, 5] = at == 2
        runs.append(trained(values=values, columns=columns, categories={"valve": ["shut", "open"]}))
    assert asked(*runs, known=labels(runs[0], 0, 6000))[0][0] == 2


def test_series_may_differ_in_channels_and_regimes():
    chosen = asked(result(rows=900), result((300,), 900, columns=["level"]))
    assert {at for at, _ in chosen} == {0, 1}


def test_candidates_are_few_and_keep_no_rows_alive():
    found = trained((0, 1, 2) * 2000, names=NAMES)
    few = candidates(found, labels(found, 0, 100_000))
    arrays = [each if each.base is None else each.base for query in few for each in query.blocks]
    assert len(few) <= 64
    assert max(each.size for each in arrays) < 2000


def test_torch_is_not_imported():
    code = "import sys, seamline.report.queries; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
