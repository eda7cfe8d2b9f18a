"""The public benchmark sets, read from a folder that holds one subfolder a set.

    tssb/          desc.txt, and <name>.txt for each series
    tcpd/          annotations.json, and datasets/<name>/<name>.json
    mocap86/       one CSV a series, with a `label` column; likewise mocap6/ and bees/
    utsa/          one .npz a series, with the arrays `x` and `label`
    skab/valve1/   one CSV a run, as SKAB publishes them

This does not use Seamline's reader, so every tool in a benchmark gets the publishers' numbers.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

NAMES = ("tssb", "tcpd", "mocap86", "mocap6", "bees", "utsa", "skab")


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
    if name == "utsa":
        return [_arrays(path) for path in _files(root, "npz")]
    if name == "skab":
        return _tables(root / "valve1", "anomaly", ignore=("datetime", "changepoint"), sep=";")
    return _tables(root, "label")


def _tssb(root: Path) -> Iterator[Case]:
    lines = [line.rstrip(",").split(",") for line in (root / "desc.txt").read_text().split()]
    changepoints = {name: [int(row) for row in rows] for name, _window, *rows in lines}
    for name, path in _present("tssb", {name: root / f"{name}.txt" for name in changepoints}):
        yield Case(name, np.loadtxt(path)[:, None], [changepoints[name]])


def _tcpd(root: Path) -> Iterator[Case]:
    annotations = json.loads((root / "annotations.json").read_text())
    paths = {name: root / "datasets" / name / f"{name}.json" for name in sorted(annotations)}
    for name, path in _present("tcpd", paths):
        channels = [channel["raw"] for channel in json.loads(path.read_text())["series"]]
        values = np.array(channels, dtype=float).T.copy()
        yield Case(name, values, list(annotations[name].values()))


def _present(title: str, paths: dict[str, Path]) -> list[tuple[str, Path]]:
    """A mean over fewer series is another figure, so say which are missing."""
    if missing := [name for name, path in paths.items() if not path.exists()]:
        print(f"{title}: {len(missing)} of {len(paths)} series are missing: {', '.join(missing)}")
    return [(name, path) for name, path in paths.items() if name not in missing]


def _files(root: Path, suffix: str) -> list[Path]:
    # Shorter names first puts 2.csv before 10.csv.
    paths = sorted(root.glob(f"*.{suffix}"), key=lambda path: (len(path.name), path.name))
    if not paths:
        raise FileNotFoundError(f"no {suffix.upper()} files in {root}")
    return paths


def _changepoints(labels: np.ndarray) -> list[int]:
    return (np.flatnonzero(np.diff(labels)) + 1).tolist()


def _arrays(path: Path) -> Case:
    with np.load(path) as arrays:
        values, labels = arrays["x"].astype(float), arrays["label"]
    return Case(path.stem, values.reshape(len(values), -1), [_changepoints(labels)])


def _tables(root: Path, label: str, ignore: tuple[str, ...] = (), sep: str = ",") -> list[Case]:
    paths = _files(root, "csv")
    tables = [pd.read_csv(path, sep=sep) for path in paths]
    known = np.unique(np.concatenate([table[label].to_numpy() for table in tables]))
    cases = []
    for path, table in zip(paths, tables, strict=True):
        labels = np.searchsorted(known, table[label].to_numpy())
        values = table.drop(columns=[label, *ignore]).to_numpy(dtype=float).copy()
        cases.append(Case(path.stem, values, [_changepoints(labels)], labels))
    return cases
