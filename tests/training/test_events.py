"""Labels that mark only events, and regimes that are rare."""

import numpy as np
import pandas as pd
import pytest
import torch
from training.labelled import NAMES, accuracy, runs_of, table_of

import seamline
from seamline import SeamlineError
from seamline.result import HeldOut
from seamline.training.muon import MuonAdamW, orthogonalised
from seamline.training.objectives.shares import Shares

SMALL = ["model.hidden=8", "model.batch_steps=512"]
UNTRAINED = [*SMALL, "trainer.max_steps=0"]


def test_background_names_the_blanks_and_without_it_there_is_a_warning(caplog):
    runs = runs_of(5)
    events = table_of(runs[:3]).query("regime != 'rest'")
    brief = [*SMALL, "trainer.max_steps=80"]
    model = seamline.fit(runs, known=events, background="rest", overrides=brief)
    assert accuracy(model, runs_of(3, seed=1)) > 0.95
    assert "background" not in caplog.text
    seamline.fit(runs, known=events, overrides=UNTRAINED)
    assert "resemble no named regime" in caplog.text and "background=" in caplog.text
    with pytest.raises(SeamlineError, match="background="):
        seamline.fit(runs, known=events[events.regime == NAMES[1]])


def test_blanks_that_are_like_the_labels_pass(caplog):
    runs = runs_of(5)
    seamline.fit(runs, known=table_of(runs)[::2], overrides=UNTRAINED)
    seamline.fit(runs, known=table_of(runs, clicks=True), overrides=UNTRAINED)
    assert "background" not in caplog.text


def test_a_name_that_is_hardly_found_is_named_whatever_the_accuracy(caplog):
    rng, rows = np.random.default_rng(0), np.arange(600)
    stage = np.where(rows % 200 < 100, "low", "high").astype(object)
    frames = []
    for _ in range(4):
        frames.append(pd.DataFrame({"x": 5 * (stage == "high") + rng.normal(size=600), "s": stage}))
        first = 200 * rng.integers(3) + rng.integers(10, 80)
        frames[-1].loc[first : first + 7, "s"] = "ghost"  # nothing in the data shows it
    brief = [*SMALL, "trainer.max_steps=120"]
    model = seamline.fit(seamline.read(frames, known="s"), overrides=brief)
    assert model.held_out.accuracy > 0.85
    assert "held-out rows of 'ghost' (" in caplog.text and "'low' (" not in caplog.text


def test_a_regime_is_favoured_if_it_is_rare_or_shrinks_but_never_the_commonest_for_that():
    def after(*stages):
        shares = Shares()
        for counts, steps in stages:
            for _ in range(steps):
                shares.add(np.array([counts, counts], float), holding=False)
        return shares.favour()

    assert after(([900, 50, 50], 60)) == pytest.approx([0, 0, 0], abs=1e-9)
    rare = after(([500, 400, 100], 60))
    assert rare == pytest.approx([0, 0, 0.8 * np.log(4)], abs=0.01)
    shrunk = after(([600, 200, 200], 30), ([800, 100, 100], 300))
    assert shrunk == pytest.approx([0, 4 * np.log(2), 4 * np.log(2)], abs=0.1)


def test_recall_is_by_known_regime():
    held = HeldOut(np.array([[3, 1, 0], [0, 0, 0], [4, 0, 1]]), "")
    np.testing.assert_array_equal(held.recall, [0.75, np.nan, 0.2])


def test_muon_moves_a_kernel_along_its_gradients_singular_vectors_and_the_rest_as_adamw_does():
    torch.manual_seed(0)
    gradient = torch.randn(2, 8, 24) * torch.logspace(0, -1, 8)[:, None]
    left, _, right = torch.linalg.svd(gradient, full_matrices=False)
    sizes = left.mT @ orthogonalised(gradient) @ right.mT
    assert (sizes - torch.eye(8)).abs().max() < 0.35

    kernel = torch.zeros(8, 8, 1, 3, requires_grad=True)
    ours, theirs = (torch.ones(3, requires_grad=True) for _ in range(2))
    kernel.grad, ours.grad, theirs.grad = gradient[0].view_as(kernel), *torch.randn(3).repeat(2, 1)
    MuonAdamW([kernel, ours], lr=0.1).step()
    torch.optim.AdamW([theirs], lr=0.1).step()
    assert torch.equal(ours, theirs)
    assert torch.cosine_similarity(kernel.flatten(), -(left @ right)[0].flatten(), 0) > 0.97
