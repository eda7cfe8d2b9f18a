"""Kept checkpoints with their runs, and pushing a run in pieces."""

import json
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np

import seamline

FOLDER = Path(__file__).parents[1] / "model" / "checkpoints"
KEPT = sorted(path.stem for path in FOLDER.glob("*.json"))


@cache
def kept(name):
    values = np.array(json.loads((FOLDER / f"{name}.json").read_text())["values"])
    values.flags.writeable = False
    return seamline.load(FOLDER / f"{name}.ckpt"), values


@dataclass
class Whole:
    """A stream's updates, joined."""

    updates: list

    def __getattr__(self, name):
        return [each for update in self.updates for each in _listed(getattr(update, name))]


def _listed(field):
    return field.tolist() if isinstance(field, np.ndarray) else field


def pushed(stream, rows, cuts=()):
    edges = [0, *cuts, len(rows)]
    updates = [stream.push(rows[first:stop]) for first, stop in pairwise(edges)]
    return Whole([*updates, stream.close()])
