"""`Segmenter`, as a user of scikit-learn meets it."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

import seamline
from seamline import SeamlineError, Segmenter

UNTRAINED = ["trainer.max_steps=0", "periods=[]"]
BRIEFLY = ["trainer.max_steps=60", "model.batch_steps=512", "holdout=0"]
LEVELS = np.array([[0, 0], [5, 0], [0, 5]])


def run(seed, rows=None):
    """Three regimes, twice each."""
    rng = np.random.default_rng(seed)
    lengths = [rows // 6] * 6 if rows else rng.integers(25, 40, 6)
    path = np.repeat([0, 1, 2, 1, 0, 2], lengths)
    return LEVELS[path] + rng.normal(size=(len(path), 2)), path


RUNS, PATHS = map(list, zip(*map(run, range(4)), strict=True))
NEW, TRUTH = run(9)


@pytest.fixture(scope="module")
def unlabelled():
    return Segmenter(regimes=3, overrides=UNTRAINED).fit(RUNS)


def test_it_is_fit_and_segment(unlabelled):
    result = seamline.fit(RUNS, regimes=3, overrides=UNTRAINED).segment(NEW)
    assert np.array_equal(unlabelled.predict(NEW), result.regimes)
    assert np.array_equal(unlabelled.predict_proba(NEW), result.regime_probs)
    assert unlabelled.model_.segment(NEW).changepoints == result.changepoints
    assert (unlabelled.classes_.tolist(), unlabelled.n_features_in_) == ([0, 1, 2], 2)


def test_results_are_laid_out_as_x_is(unlabelled):
    alone = [unlabelled.predict(each).tolist() for each in RUNS]
    for several in (RUNS, tuple(RUNS), np.array(RUNS, dtype=object), pd.Series(RUNS)):
        assert [each.tolist() for each in unlabelled.predict(several)] == alone
    assert [each.tolist() for each in unlabelled.predict(RUNS[:1])] == alone[:1]
    assert unlabelled.predict(RUNS[0].tolist()).tolist() == alone[0]
    cube, paths = map(np.stack, zip(run(5, 120), run(6, 120), strict=True))
    assert unlabelled.predict_proba(cube).shape == (2, 120, 3)
    assert unlabelled.predict(cube[:1]).shape == (1, 120)
    assert unlabelled.score(cube, paths) > 0.95


@pytest.mark.parametrize("labels", [[70, -5, 3], ["rest", "lift", "10"]])
def test_it_predicts_the_labels_of_y(labels):
    labels = np.array(labels)
    y = [labels[path].astype(object) for path in PATHS[:3]]
    y[0][:10], y[1][5:20], y[2][-9:] = -1, None, np.nan
    fitted = Segmenter(overrides=BRIEFLY).fit(RUNS, [*y, None])
    assert fitted.classes_.tolist() == sorted(labels.tolist())
    right = np.mean(fitted.predict(NEW) == labels[TRUTH])
    assert fitted.score(NEW, labels[TRUTH]) == right > 0.9
    likeliest = fitted.classes_[fitted.predict_proba(NEW).argmax(1)]
    assert np.mean(likeliest == labels[TRUTH]) > 0.9
    assert fitted.score(NEW, np.roll(labels, 1)[TRUTH]) < 0.1
    with pytest.raises(SeamlineError, match="every test fold"):
        fitted.score(NEW, np.full(len(NEW), -1))


@pytest.mark.parametrize(
    ("settings", "labels", "classes"),
    [
        ({"regimes": 3}, [7, 4, -1], [4, 7, 8]),
        ({"regimes": 3}, ["b", "a", -1], ["a", "b", "unnamed 1"]),
        ({"order": [5, 1, 9, 1, 5, 9]}, [-1, -1, -1], [1, 5, 9]),
    ],
)
def test_regimes_that_y_does_not_name_are_classes_too(settings, labels, classes):
    y = [np.array(labels)[path] for path in PATHS]
    fitted = Segmenter(**settings, overrides=UNTRAINED).fit(RUNS, y)
    assert fitted.classes_.tolist() == classes
    assert fitted.predict_proba(NEW).sum(1) == pytest.approx(1, abs=1e-4)


def test_a_y_that_knows_nothing_is_no_y(unlabelled):
    found = clone(unlabelled).fit_predict(RUNS, [np.full(len(each), -1) for each in RUNS])
    assert all(map(np.array_equal, found, unlabelled.predict(RUNS)))
    assert unlabelled.score(NEW, np.full(len(NEW), -1)) == unlabelled.score(NEW)


def test_without_names_the_score_ignores_the_numbering(unlabelled):
    scores = {unlabelled.score(NEW, np.roll(["a", "b", "c"], by)[TRUTH]) for by in range(3)}
    assert len(scores) == 1 and scores.pop() > 0.95
    assert unlabelled.score(NEW, np.where(TRUTH == 2, -1, TRUTH)) > 0.95
    assert unlabelled.score(NEW, TRUTH.clip(0, 1)) < 0.8  # a label takes one regime


def test_a_search_over_runs_finds_the_number_of_regimes():
    grid = {"regimes": [2, 3, 6]}
    search = GridSearchCV(Segmenter(overrides=UNTRAINED), grid, cv=2, error_score="raise")
    assert search.fit(RUNS).best_params_ == {"regimes": 3}
    assert search.score(NEW, TRUTH) > 0.95


def test_cross_validation_takes_labels_of_unlike_lengths():
    scores = cross_val_score(Segmenter(overrides=BRIEFLY), RUNS, PATHS, cv=2, error_score="raise")
    assert scores.min() > 0.9


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_in_a_pipeline(output):
    train, new = (pd.DataFrame(each, columns=["flow", "heat"]) for each in (RUNS[0], NEW))
    pipeline = make_pipeline(StandardScaler(), Segmenter(regimes=3, overrides=UNTRAINED))
    pipeline.set_output(transform=output).fit(train)
    assert pipeline.score(new, pd.Series(TRUTH)) > 0.95
    assert pipeline.predict_proba(new).shape == (len(new), len(pipeline.classes_))
    names = list(getattr(pipeline[-1], "feature_names_in_", []))
    assert names == (["flow", "heat"] if output == "pandas" else [])


def test_a_frame_is_matched_by_name_and_its_rows_stay_where_they_are():
    def frame(values):
        backwards = pd.date_range("2024-01-01", periods=len(values), freq="-1h")
        return pd.DataFrame(values, backwards, ["flow", "heat"])

    fitted = Segmenter(regimes=3, overrides=UNTRAINED).fit(list(map(frame, RUNS)))
    assert fitted.score(frame(NEW)[["heat", "flow"]], TRUTH) > 0.95
    assert not hasattr(fitted.fit(RUNS), "feature_names_in_")


def test_another_process_needs_scikit_learn_only_for_the_pickle(unlabelled, tmp_path):
    script = """if True:
        import inspect, pickle, sys
        import numpy, seamline
        from seamline import *
        inspect.getmembers(seamline)
        load(sys.argv[1]).segment(numpy.random.default_rng(0).normal(size=(50, 2)))
        assert "sklearn" not in sys.modules

        sys.modules["sklearn"] = None
        try:
            seamline.Segmenter
        except SeamlineError as error:
            print(error, file=sys.stderr)
        del sys.modules["sklearn"]

        fitted, run = pickle.load(sys.stdin.buffer)
        pickle.dump((fitted.predict_proba(run), fitted.score(run)), sys.stdout.buffer)
    """
    unlabelled.model_.save(tmp_path / "model.ckpt")
    command = [sys.executable, "-c", script, tmp_path / "model.ckpt"]
    done = subprocess.run(command, input=pickle.dumps((unlabelled, NEW)), capture_output=True)
    assert done.returncode == 0, done.stderr
    assert b"pip install 'seamline[sklearn]'" in done.stderr
    probs, score = pickle.loads(done.stdout)
    assert probs == pytest.approx(unlabelled.predict_proba(NEW), abs=1e-5)
    assert score == pytest.approx(unlabelled.score(NEW))


def test_a_clone_is_not_fitted(unlabelled):
    fresh = clone(unlabelled).set_params(seed=4)
    assert fresh.get_params() == unlabelled.get_params() | {"seed": 4}
    for method in (fresh.predict, fresh.predict_proba, fresh.score):
        with pytest.raises(NotFittedError):
            method(NEW)


@pytest.mark.parametrize(
    ("settings", "X", "y", "message"),
    [
        ({}, NEW, TRUTH[1:], rf"has {len(NEW)} rows, but its y has shape \({len(NEW) - 1},\)"),
        ({}, RUNS, PATHS[1:], "X has 4 runs, but y has a length of 3"),
        ({}, RUNS, np.concatenate(PATHS), "an array of labels for each run"),
        ({}, RUNS, [0, 1, 0, 1], "one label a row"),
        ({}, RUNS, PATHS[::-1], "series 0 has"),
        ({}, NEW[:2], PATHS[:2], "one label a row"),
        ({}, NEW, NEW[:, 0], "continuous"),
        ({"regimes": 2}, NEW, TRUTH, "regimes=2, but there are 3 names"),
        ({"overrides": ["data.id=machine"]}, NEW, None, "data.id does not apply"),
        ({"overrides": "seed=1"}, NEW, None, "list of strings"),
    ],
)
def test_a_mistake_is_one_line(settings, X, y, message):
    with pytest.raises(SeamlineError, match=rf"\A.*{message}.*\Z"):
        Segmenter(**settings).fit(X, y)


_ORDERED, _WORDING = "a row's regime depends on its neighbours", "refused, in Seamline's own words"
EXCUSED = {
    "check_methods_sample_order_invariance": _ORDERED,
    "check_methods_subset_invariance": _ORDERED,
    "check_array_api_input": "for estimators that compute on other libraries' arrays",
    "check_fit1d": "a 1-D array is a run of one channel",
    "check_complex_data": _WORDING,
    "check_dtype_object": _WORDING,
    "check_estimators_empty_data_messages": _WORDING,
    "check_fit2d_1sample": _WORDING,
}


CHECKS = [
    pytest.param(estimator, check, id=name)
    for estimator, check in estimator_checks_generator(Segmenter(overrides=tuple(UNTRAINED)))
    if (name := getattr(check, "func", check).__name__) not in EXCUSED
]


@pytest.mark.parametrize(("estimator", "check"), CHECKS)
def test_scikit_learns_own_checks(estimator, check):
    check(clone(estimator))
