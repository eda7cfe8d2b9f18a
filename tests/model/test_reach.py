"""Measuring how far a user's part reaches, on parts whose reach is plain from their code."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from stream.pushing import pushed
from torch.nn.functional import pad

from seamline import SeamlineError
from seamline.data import Series
from seamline.model import Architecture, Encoder, Model, Transition, inference, register
from seamline.model.checkpoint import FORMAT, stored
from seamline.model.dynamics.family import Dynamics
from seamline.model.network import UNBOUNDED
from seamline.model.reach import measure

SIZES = Architecture(
    encoder="conv",
    transition="linear",
    emission="linear",
    channels=2,
    regimes=2,
    state=2,
    hidden=4,
    history=0,
    prior="recurring",
)
VALUES = np.random.default_rng(0).normal(size=(600, 2)) + np.arange(600)[:, None] / 200


def shifted(values, rows):
    first = abs(rows) - rows
    return pad(values, (0, 0, abs(rows), abs(rows)))[:, first : first + values.shape[1]]


@register("test_shift")
class Shift(Encoder):
    def __init__(self, architecture, rows, reach=0):
        super().__init__(architecture)
        self.rows, self.reach = rows, reach

    def forward(self, values, seen):
        other = values.mean(1, keepdim=True) if self.rows is None else shifted(values, self.rows)
        return values - other, torch.zeros_like(values)


@register("test_lag")
class Lag(Transition):
    def forward(self, states):
        return -(states - shifted(states, 3)).square()


def network_with(**arguments):
    return Dynamics(replace(SIZES, encoder={"_target_": "test_shift", **arguments})).eval()


def model_with(**arguments):
    """From a checkpoint in which nothing is measured, as in those of earlier formats."""
    checkpoint = stored(network_with(**arguments), ["a", "b"], {})
    checkpoint["seamline"]["format_version"] = FORMAT
    return Model(checkpoint)


@pytest.mark.parametrize("runs", [[], [Series(VALUES[:90], "run", ["a", "b"])]], ids=len)
@pytest.mark.parametrize("rows", [0, 1, -1, 2, 37, -100, 1024])
def test_it_finds_the_farthest_row_on_either_side(rows, runs, caplog):
    assert measure(network_with(rows=rows), runs) == (abs(rows), 0)
    assert (f"reach=0, but depends on values {abs(rows):,} rows away" in caplog.text) == bool(rows)


def test_a_part_that_cannot_be_measured_keeps_what_it_declares(caplog):
    assert model_with(rows="no number", reach=7)._network.margins == (7, 0)
    assert "could not be measured" in caplog.text


def test_a_transition_is_measured_too_and_built_in_parts_are_not():
    assert measure(Dynamics(replace(SIZES, transition="test_lag"))) == (0, 3)
    assert measure(Dynamics(SIZES)) is None


@pytest.mark.parametrize(
    ("rows", "declared", "used", "noted"),
    [(5, 9, 9, False), (9, 5, 9, True), (None, 20, 20, True), (None, 0, UNBOUNDED, True)],
)
def test_what_is_declared_and_what_is_measured(rows, declared, used, noted, caplog):
    assert model_with(rows=rows, reach=declared)._network.margins.encoder == used
    assert bool(caplog.text) == noted


def test_a_part_that_sees_the_whole_run_gets_it_and_cannot_stream(monkeypatch):
    model = model_with(rows=None)
    monkeypatch.setattr(inference, "CHUNK", 1)
    states = model.segment([VALUES, VALUES[:400]])[1].states
    np.testing.assert_allclose(states, VALUES[:400] - VALUES[:400].mean(0), atol=1e-5)
    with pytest.raises(SeamlineError, match="Give that part a reach"):
        model.stream()


def test_a_stream_waits_for_the_rows_that_a_part_reads_ahead():
    model, declaring = model_with(rows=-12), model_with(rows=-12, reach=12)
    declaring._network.load_state_dict(model._network.state_dict())
    declaring._network.measured = None
    found, wanted = (pushed(it.stream(), VALUES, range(5, 600, 5)) for it in (model, declaring))
    assert model.stream().delay == declaring.stream().delay
    assert found.regimes == wanted.regimes


@pytest.mark.parametrize("rows", [40, None])
def test_a_stream_from_before_reach_was_measured_goes_on_as_it_began(rows, tmp_path):
    model = model_with(rows=rows)
    measured, model._network.measured = model._network.measured, None
    unbroken = pushed(model.stream(), VALUES, [300])
    (stream := model.stream()).push(VALUES[:300])
    stream.save(tmp_path / "saved.npz")
    with np.load(tmp_path / "saved.npz") as saved:
        np.savez(tmp_path / "old.npz", **{key: saved[key] for key in saved if key != "margins"})

    model._network.measured = measured
    resumed = pushed(model.stream(resume=tmp_path / "old.npz"), VALUES[300:])
    assert resumed.regimes == unbroken.regimes[resumed.updates[0].start :]
