"""Streams of every kept checkpoint: against `segment`, and against themselves in other pieces."""

import pickle

import numpy as np
import pytest
import torch
from stream.pushing import FOLDER, KEPT, Whole, kept, pushed

import seamline
from seamline import SeamlineError
from seamline.model import Architecture, Model, inference
from seamline.model.checkpoint import stored
from seamline.model.covariates import Covariates
from seamline.model.dynamics.family import Dynamics


def damaged(values):
    values = np.tile(values, (3, 1))
    values[:3, 0] = values[30:33] = values[60:100, 0] = values[150:190] = np.nan
    values[120, -1] += 500
    return values


@pytest.mark.parametrize("name", KEPT)
def test_a_stream_finds_what_segment_does(name):
    model, values = kept(name)
    result, found = model.segment(values), pushed(model.stream(), values, range(7, len(values), 7))
    own_scale = model._network.scaling.drifts.all()
    assert np.mean(result.regimes == found.regimes) > (0.9 if own_scale else 0.96)
    assert found.changepoints == (np.flatnonzero(np.diff(found.regimes)) + 1).tolist()
    assert len(found.changepoints) == len(result.changepoints)
    for row, (low, high) in zip(found.changepoints, found.intervals, strict=True):
        assert low <= row <= high
    assert not found.warnings


@pytest.mark.parametrize("name", KEPT)
def test_each_row_is_scored_as_in_the_whole_run(name, monkeypatch):
    """Margins, strides and the states' noise all go by the row's place in the stream."""
    model, values = kept(name)
    model = pickle.loads(pickle.dumps(model))
    model._network.scaling.drifts.zero_()
    values = np.tile(values, (2, 1))
    values[50:53, 0], values[120, -1] = np.nan, 500
    check_scores(model, values, monkeypatch)


@pytest.mark.parametrize(
    "sizes",
    [
        {"history": 0},
        {"history": 3, "emission": "poisson"},
        {"history": 2, "encoder": "dilated", "stride": 14, "layers": 2, "transition": "linear"},
        {"history": 0, "encoder": "local", "window": 9, "emission": "linear"},
    ],
)
def test_other_parts_and_inputs_are_scored_as_in_the_whole_run(sizes, monkeypatch):
    torch.manual_seed(0)
    values = np.random.default_rng(0).poisson(3, (400, 3)).astype(float)
    values[50:53, 0] = values[90, 2] = np.nan
    sizes = {"encoder": "conv", "transition": "mlp", "emission": "gaussian"} | sizes
    sizes |= {"channels": 2, "regimes": 3, "state": 2, "hidden": 4, "prior": "recurring"}
    network = Dynamics(Architecture(**sizes, covariates=Covariates(inputs=(("u", 3.0, 2.0),))))
    for weights in network.parameters():
        weights.data += 0.1 * torch.randn_like(weights)
    check_scores(Model(stored(network, ["a", "b"], {})), values, monkeypatch)


def check_scores(model, values, monkeypatch):
    stream, rows = model.stream(), []
    advance = stream._chain.advance
    monkeypatch.setattr(stream._chain, "advance", lambda *a: rows.append(a[0]) or advance(*a))
    pushed(stream, values, range(11, len(values), 11))
    runs = list(map(model.network.scaled, model._matched(values)))
    expected = inference.score_runs(model.network, runs, ["run"], False)[0][0].detach()
    expected = expected.numpy()[:, model._network.prior.codes]
    np.testing.assert_allclose(np.concatenate(rows), expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("name", KEPT)
def test_the_pieces_change_nothing(name):
    model, values = kept(name)
    values = damaged(values)
    single = pushed(model.stream(), values, range(1, len(values)))
    for count in (0, 5, 40):
        cuts = np.sort(np.random.default_rng(count).integers(1, len(values), count)).tolist()
        found = pushed(model.stream(), values, cuts)
        for field in ("changepoints", "intervals", "regimes", "warnings"):
            assert getattr(found, field) == getattr(single, field)
        for row, update in zip([*cuts, len(values)], found.updates, strict=False):
            expected = single.updates[row - 1]
            assert update.start + len(update.regimes) == expected.start + len(expected.regimes)
            np.testing.assert_allclose(update.regime_probs, expected.regime_probs, atol=1e-3)
            assert update.fit == pytest.approx(expected.fit, rel=1e-3, abs=1e-2, nan_ok=True)


@pytest.mark.parametrize("name", KEPT)
def test_a_saved_stream_goes_on_as_if_it_never_stopped(name, tmp_path):
    model, values = kept(name)
    values, cuts = damaged(values), [0, 5, 31, 122, 170, 300]
    expected, stream, updates = pushed(model.stream(partial=True), values, cuts), None, []
    for piece in np.split(values, cuts):
        stream = model.stream(resume=tmp_path / "s") if stream else model.stream(partial=True)
        stream = pickle.loads(pickle.dumps(stream))
        updates.append(stream.push(piece))
        stream.save(tmp_path / "s")
    found = Whole([*updates, stream.close()])
    for field in ("changepoints", "intervals", "regimes", "regime_probs", "warnings"):
        assert getattr(found, field) == getattr(expected, field)
    np.testing.assert_equal(*([each.fit for each in own.updates] for own in (found, expected)))


def test_a_saved_stream_that_cannot_be_taken_up_says_why(tmp_path):
    (model, values), path = kept("format-1-shapes"), tmp_path / "stream.npz"
    with pytest.raises(SeamlineError, match="there is no saved stream"):
        model.stream(resume=path)
    stream = model.stream()
    stream.push(values)
    stream.save(path)
    with pytest.raises(SeamlineError, match="another model"):
        kept("format-2-shapes")[0].stream(resume=path)
    with pytest.raises(SeamlineError, match="not a saved stream"):
        model.stream(resume=FOLDER / "format-1-shapes.ckpt")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(SeamlineError, match="truncated"):
        model.stream(resume=path)


@pytest.mark.parametrize("name", ["format-1-recurring", "format-3-known", "format-1-dynamics"])
@pytest.mark.parametrize("missing", [False, True])
def test_a_stream_keeps_to_its_delay_and_holds_no_more_as_it_goes_on(name, missing):
    model, values = kept(name)
    stream, sizes = model.stream(), []
    values = np.resize(values, (997, 2)) + (np.nan if missing else 0)
    for _ in range(30):
        update = stream.push(values)
        assert (
            stream.delay[0] <= stream.rows - update.start - len(update.regimes) <= stream.delay[1]
        )
        sizes.append(len(pickle.dumps(stream)))
    assert max(sizes[15:]) < 1.02 * max(sizes[:15])


def test_the_probabilities_follow_a_change_before_it_is_settled():
    model, values = kept("format-2-shapes")
    stream, result = model.stream(), model.segment(values)
    row = result.changepoints[0]
    assert stream.push(values[: row - 5]).regime_probs[0] > 0.9
    update = stream.push(values[row - 5 : row + 15])
    assert update.regime_probs[1] > 0.9 and not update.changepoints
    assert stream.push(values[row + 15 : row + 80]).changepoints == [row]


def test_regimes_in_order_never_go_back_and_need_not_all_come():
    model, values = kept("format-2-shapes")
    first, second = model.segment(values).changepoints
    assert pushed(model.stream(), values[: second - 30]).changepoints == [first]
    again = pushed(model.stream(), np.concatenate([values[:second], *[values[:first]] * 9]))
    assert min(np.diff(again.regimes)) == 0
    assert "unlike what training saw" in again.warnings[0].text
    late = pushed(model.stream(partial=True), values[first + 20 :])
    assert late.regimes[0] == 1 and late.changepoints == [second - first - 20]


def test_a_closed_stream_takes_no_more_and_an_empty_one_closes():
    model, values = kept("format-3-known")
    stream = model.stream()
    assert stream.push(values[:0]).regime_probs.sum() == pytest.approx(1)
    assert stream.close().changepoints == []
    with pytest.raises(SeamlineError, match="closed"):
        stream.push(values)
    for rows in (1, 2, 5):
        assert len(pushed(model.stream(), values[:rows]).regimes) == rows


def test_rows_unlike_training_are_told_once_each_time():
    model, values = kept("format-1-recurring")
    values = np.tile(values, (10, 1))
    for first in (1000, 2600):
        values[first : first + 400, 0] += np.random.default_rng(0).normal(3, 1, 400)
    found = pushed(model.stream(), values, [900, 1200])
    assert found.updates[0].fit > -3 > found.updates[1].fit
    assert [alert.row for alert in found.warnings] == pytest.approx([1000, 2600], abs=64)


def test_a_dead_sensor_is_told_once():
    model, values = kept("format-6-known")
    values = np.tile(values, (30, 1))
    values[1024:, 1] = 0
    said = [each for each in pushed(model.stream(), values).warnings if "No signal" in each.text]
    assert said == [(1024, "No signal in 'b', unlike in training. Check the sensor.")]


@pytest.mark.parametrize("name", ["format-1-recurring", "format-3-known", "format-2-dynamics"])
def test_a_stream_gets_over_absurd_values(name):
    model, values = kept(name)
    values = np.tile(values, (4, 1))
    wild = values.copy()
    wild[400:410] = 1e300
    found, expected = (pushed(model.stream(), each, [405]) for each in (wild, values))
    assert np.isfinite(found.regime_probs).all() and found.warnings
    assert np.mean(np.equal(found.regimes, expected.regimes)[800:]) > 0.95


def test_the_class_of_a_stream_is_public():
    assert seamline.model.Stream is type(kept("format-1-shapes")[0].stream())
