"""From recordings and other tools' labels to names. See docs/benchmarks.md.

python scripts/benchmark_files.py DATA_FOLDER [songs | hour | paths] [--figure PICTURE]

`field/songs` has WAV files in train/ and test/, and Audacity's labels in labels/ and answers/.
"""

import argparse
import logging
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile

import seamline
from seamline.data import Series, with_known

SAMPLING = 48_000


def songs(folder: Path, figure: Path | None) -> None:
    """Scored at every millisecond of the answers themselves, and not on the reader's rows."""
    for seed in range(3):
        model = seamline.fit(
            folder / "train", known=folder / "labels", background="silence", seed=seed
        )
        results, right = model.segment(folder / "test"), []
        for result in results:
            name = result.series.name
            moments = np.arange(0, soundfile.info(folder / f"test/{name}.wav").duration, 0.001)
            truth = np.full(len(moments), "silence", dtype=object)
            for start, end, label in _answers(folder, name):
                truth[(start <= moments) & (moments < end)] = label
            rows = np.searchsorted(result.series.time, moments, "right") - 1
            right.append(np.array(result.names)[result.regimes[rows]] == truth)
        print(f"seed {seed}: {np.concatenate(right).mean():.3f} of the time is named right")
        if figure and not seed:
            longest = max(results, key=lambda result: len(result.series))
            _draw(longest, _answers(folder, longest.series.name), figure)


def _answers(folder: Path, name: str) -> list[tuple[float, float, str]]:
    return pd.read_csv(folder / f"answers/{name}.txt", sep="\t", header=None).to_numpy().tolist()


def _draw(
    result: seamline.Segmentation, answers: list[tuple[float, float, str]], path: Path
) -> None:
    import matplotlib.pyplot as plt

    run, table = result.series, result.to_frame().query("name != 'silence'")
    step, bands = run.time[1], len(run.columns)
    figure, axes = plt.subplots(figsize=(11, 3), layout="constrained")
    extent = 0, len(run) * step, 0, bands
    axes.imshow(run.values.T, "Greys", origin="lower", aspect="auto", extent=extent)
    found = zip(table.start * step, table.end * step, table.name, strict=True)
    for spans, height in (found, bands + 1.2), (answers, -1.2):
        for start, end, name in spans:
            colour = f"C{result.names.index(name)}"
            axes.barh(height, end - start, 1.8, start, color=colour, alpha=0.5)
            axes.text((start + end) / 2, height, name, ha="center", va="center")
    hertz = [name.split(" ", 1)[1] for name in run.columns[2::4]]
    axes.set_yticks([-1.2, *np.arange(2.5, bands, 4), bands + 1.2], ["true", *hertz, "found"])
    axes.set(xlabel="seconds", xlim=extent[:2], ylim=(-2.4, bands + 2.4))
    figure.savefig(path, dpi=80)


def hour() -> None:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        with soundfile.SoundFile(path := Path(folder, "hour.wav"), "w", SAMPLING, 2) as sound:
            for _ in range(3600):
                sound.write(rng.integers(-9000, 9000, (SAMPLING, 2), dtype=np.int16))
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            seconds, peak = fresh.submit(_read, path).result()
        size = path.stat().st_size
    print(f"an hour of stereo, {size / 1e9:.2f} GB: {seconds:.0f} s, {peak / 1e9:.2f} GB at most")


def _read(path: Path) -> tuple[float, int]:
    began = time.perf_counter()
    seamline.read(path)
    return time.perf_counter() - began, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def paths() -> None:
    for count in 1000, 10_000:
        runs = [Series(np.zeros((9, 1)), f"run{at}", ["x"]) for at in range(count)]
        series = [f"logs/2024/run{at}.csv" for at in range(count)]
        table = pd.DataFrame({"series": series, "regime": "a", "start": 0, "end": 5})
        began = time.perf_counter()
        with_known(runs, table)
        print(f"labels by path for {count:,} runs: {time.perf_counter() - began:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", nargs="?", default="songs", choices=["songs", "hour", "paths"])
    parser.add_argument("--figure", type=Path)
    args = parser.parse_args()
    logging.getLogger("seamline").setLevel(logging.ERROR)
    if args.part == "songs":
        songs(args.folder / "field/songs", args.figure)
    else:
        {"hour": hour, "paths": paths}[args.part]()


if __name__ == "__main__":
    main()
