"""The one number by which a sweep compares trainings."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

from seamline.config import TaskConfig
from seamline.data.series import Series, spread_over
from seamline.init.excerpts import excerpts
from seamline.init.judge import Judge
from seamline.model import Model
from seamline.model.inference import infer
from seamline.model.scaling import Scaling

_MOST_CELLS = 1_000_000


class Score(NamedTuple):
    """Higher is better. Two can be compared if they have the same `checksum`."""

    value: float
    #: Of what was scored.
    checksum: int


def held_out_score(model: Model, held: Sequence[Series], partial: bool) -> Score | None:
    """The accuracy on held-out labels, or else the judge's score of the `held` runs, if any.

    The ELBO will not do: what it is a density of depends on the family and on the start.
    """
    if labels := model.held_out:
        rows = sorted(filter(None, labels.confusion.sum(1).tolist()))
        return Score(labels.accuracy, zlib.crc32(repr((labels.source, rows)).encode()))
    return judged(model, held, partial) if held else None


def judged(model: Model, runs: Sequence[Series], partial: bool) -> Score:
    """The judge's score of the model's segmentation of `runs`, which have its one-hot channels."""
    runs = [runs[index] for index in spread_over(runs, len(runs), _MOST_CELLS)]
    paths = [each.path for each in infer(model._network, runs, partial)]
    # Not the model's own scaling, or each model would be judged on other numbers.
    scaling = Scaling(channels := len(runs[0].columns))
    scaling.learn([run.values for run in runs], outliers=TaskConfig.outliers, drift=False)
    parts = excerpts([len(run) for run in runs], _MOST_CELLS // channels)
    values = [scaling(runs[index].values[rows]).values.numpy() for index, rows in parts]
    score = Judge(values)([paths[index][rows] for index, rows in parts])
    return Score(score, zlib.crc32(b"".join(each.tobytes() for each in values)))
