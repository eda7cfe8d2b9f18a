"""Which models a task and the user's settings leave open: the tree of docs/architecture.md."""

import pytest

from seamline.config import ModelRequest, TaskConfig
from seamline.init.select import candidate_like, candidates

ORDERED, RECURRING = TaskConfig(segments=3), TaskConfig(regimes=3)
ALL = ["shapes", "dynamics", "self_taught"]


@pytest.mark.parametrize(
    ("asked", "settings", "task", "names"),
    [
        (None, {}, ORDERED, ["shapes", "dynamics"]),
        ("dynamics", {}, ORDERED, ["dynamics"]),
        (None, {}, RECURRING, ALL),
        (None, {}, TaskConfig(cycle=True), ALL),
        ("shapes", {}, RECURRING, ["shapes"]),
        ("dynamics", {}, RECURRING, ["dynamics"]),
        ("self_taught", {}, RECURRING, ["self_taught"]),
        (None, {"hidden": 8, "optimizer": "sgd"}, RECURRING, ALL),
        (None, {"start": "windows"}, RECURRING, ["shapes"]),
        (None, {"history": 0}, RECURRING, ["shapes", "self_taught"]),
        ("dynamics", {"encoder": "gru"}, RECURRING, ["independent"]),
        ("dynamics", {"encoder": {"_target_": "dilated"}}, RECURRING, ["independent"]),
        ("dynamics", {"transition": "mlp"}, ORDERED, ["dynamics"]),
        ("dynamics", {"transition": "mlp", "history": 2}, ORDERED, ["independent"]),
        ("dynamics", {"emission": "linear"}, ORDERED, ["independent"]),
        ("dynamics", {"emission": "poisson"}, ORDERED, ["dynamics"]),
        ("dynamics", {"encoder": "tied", "transition": "mlp"}, ORDERED, ["dynamics"]),
    ],
)
def test_without_labels(asked, settings, task, names):
    assert list(candidates(ModelRequest.of(asked, settings), task, labelled=False)) == names


@pytest.mark.parametrize("asked", [None, "dynamics", "taught"])
def test_labels_get_their_own_defaults_under_the_users_settings(asked):
    (model,) = candidates(ModelRequest.of(asked, {"hidden": 8}), ORDERED, labelled=True).values()
    assert (model.encoder, model.hidden) == ("dilated", 8)


@pytest.mark.parametrize(
    ("kind", "tied", "name"),
    [
        ("dynamics", True, "dynamics"),
        ("dynamics", False, "independent"),
        ("self_taught", False, "self_taught"),
    ],
)
def test_model_dynamics_resumes_whatever_it_ever_trained(kind, tied, name):
    request = ModelRequest.of("dynamics", {})
    models = candidates(request, RECURRING, labelled=False)
    assert candidate_like(request, models, kind, tied, "it") == (name, request.models[name])
