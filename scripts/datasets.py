"""The public benchmark sets, read from a folder that holds one subfolder a set.

    tssb/          desc.txt, and <name>.txt for each series
    tcpd/          annotations.json, and datasets/<name>/<name>.json
    mocap86/       one CSV a series, with a `label` column; likewise mocap6/ and bees/
    skab/valve1/   one CSV a run, as SKAB publishes them

This does not use Seamline's reader, so every tool in a benchmark gets the publishers' numbers.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

NAMES = ("tssb", "tcpd", "mocap86", "mocap6", "bees", "skab")


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    values: np.ndarray  # (rows, channels), NaN where missing
    annotations: list[list[int]]  # changepoints, one list an annotator
    labels: np.ndarray | None = None  # a number means the same in every case of a set


def load(folder: str | Path, name: str) -> list[Case]:
    """Every series of the set `name`, in a fixed order."""
    if name not in NAMES:
        raise ValueError(f"unknown set {name!r}; choose from {', '.join(NAMES)}")
    root = Path(folder).expanduser() / name
    if name == "tssb":
        return list(_tssb(root))
    if name == "tcpd":
        return list(_tcpd(root))
    if name == "skab":
        return _tables(root / "valve1", "anomaly", ignore=("datetime", "changepoint"), sep=";")
    return _tables(root, "label")


def _tssb(root: Path) -> Iterator[Case]:
    for line in (root / "desc.txt").read_text().split():
        name, _window, *changepoints = line.rstrip(",").split(",")
        path = root / f"{name}.txt"
        if path.exists():
            yield Case(name, np.loadtxt(path)[:, None], [[int(row) for row in changepoints]])


def _tcpd(root: Path) -> Iterator[Case]:
    annotations = json.loads((root / "annotations.json").read_text())
    for name in sorted(annotations):
        path = root / "datasets" / name / f"{name}.json"
        if path.exists():
            channels = [channel["raw"] for channel in json.loads(path.read_text())["series"]]
            values = np.array(channels, dtype=float).T.copy()
            yield Case(name, values, list(annotations[name].values()))


def _tables(root: Path, label: str, ignore: tuple[str, ...] = (), sep: str = ",") -> list[Case]:
    # Shorter names first puts 2.csv before 10.csv.
    paths = sorted(root.glob("*.csv"), key=lambda path: (len(path.name), path.name))
    if not paths:
        raise FileNotFoundError(f"no CSV files in {root}")
    tables = [pd.read_csv(path, sep=sep) for path in paths]
    known = np.unique(np.concatenate([table[label].to_numpy() for table in tables]))
    cases = []
    for path, table in zip(paths, tables, strict=True):
        labels = np.searchsorted(known, table[label].to_numpy())
        values = table.drop(columns=[label, *ignore]).to_numpy(dtype=float).copy()
        changepoints = (np.flatnonzero(np.diff(labels)) + 1).tolist()
        cases.append(Case(path.stem, values, [changepoints], labels))
    return cases
