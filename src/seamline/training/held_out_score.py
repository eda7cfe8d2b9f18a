"""The one number by which a sweep compares trainings."""

import zlib
from typing import NamedTuple

from seamline.init.selection_score import HeldOutScore
from seamline.model import Model
from seamline.training.datamodule import SeamlineDataModule


class Score(NamedTuple):
    """Higher is better. Two can be compared if they have the same `checksum`."""

    value: float
    #: Of what was held out.
    checksum: int


def held_out_score(model: Model, data: SeamlineDataModule, partial: bool) -> Score | None:
    """The accuracy on held-out labels, or else the selection score of held-out runs, if any.

    The ELBO will not do: what it is a density of depends on the family and on the start.
    """
    if labels := model.held_out:
        rows = sorted(filter(None, labels.confusion.sum(1).tolist()))
        return Score(labels.accuracy, _checksum((labels.source, rows)))
    if not (held := [data.runs[index] for index in data.held_out]):
        return None
    score = HeldOutScore(model._network, data.training_runs, partial)
    return Score(score(held), _checksum([zlib.crc32(run.values.tobytes()) for run in held]))


def _checksum(facts: object) -> int:
    return zlib.crc32(repr(facts).encode())
