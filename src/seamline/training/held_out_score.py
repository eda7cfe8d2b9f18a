"""The numbers by which a sweep compares trainings."""

import zlib
from typing import NamedTuple

from seamline.data import Series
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
    return _of_runs(HeldOutScore(model.network, data.training_runs, partial)(held), held)


def held_out_log_prob(model: Model, data: SeamlineDataModule, partial: bool) -> Score | None:
    """In nats a row, if runs are held out and the model has a likelihood."""
    if not (held := [data.series[index] for index in data.held_out]) or model._why_no_likelihood():
        return None
    total = model.log_prob(held, partial=partial).sum()
    return _of_runs(float(total / sum(map(len, held))), [data.runs[at] for at in data.held_out])


def _of_runs(value: float, held: list[Series]) -> Score:
    return Score(value, _checksum([zlib.crc32(run.values.tobytes()) for run in held]))


def _checksum(facts: object) -> int:
    return zlib.crc32(repr(facts).encode())


#: By the values of `rank_by`.
SCORES = {"score": held_out_score, "log_prob": held_out_log_prob}
