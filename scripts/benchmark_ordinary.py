"""How often `exact` and `fit` are right on plain series: trends, seasons, counts and the like.

    python scripts/benchmark_ordinary.py seeds [--seeds 10]
    python scripts/benchmark_ordinary.py files DATA_FOLDER

`seeds` draws the kinds of tests/ordinary.py. `files` reads DATA_FOLDER/ordinary/expected.json,
which gives each file's `changes`, the rows that they may be off (`within`), and any settings of
`read` and `fit`.
"""

import argparse
import json
import logging
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

import seamline

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from ordinary import CASES, Case

# The defaults were developed on seeds below this.
FIRST_SEED = 200


def drawn(seeds):
    for name, make in CASES.items():
        for seed in range(FIRST_SEED, FIRST_SEED + seeds):
            case = make(np.random.default_rng(seed))
            yield name, [case.series], [case], {}


def on_disk(folder):
    for name, known in json.loads((folder / "expected.json").read_text()).items():
        runs, changes = seamline.read(folder / name, **known.get("read", {})), known["changes"]
        each = changes if changes and isinstance(changes[0], list) else [changes] * len(runs)
        yield name, runs, [Case(None, own, known["within"]) for own in each], known.get("fit", {})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["seeds", "files"])
    parser.add_argument("folder", nargs="?", type=Path, default=Path())
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    logging.getLogger("seamline").setLevel(logging.ERROR)
    problems = drawn(args.seeds) if args.part == "seeds" else on_disk(args.folder / "ordinary")
    right, held = defaultdict(list), defaultdict(list)
    for name, runs, cases, settings in problems:
        for engine, results in {
            "exact": seamline.exact.segment(runs),
            "fit": seamline.fit(runs, **settings).segment(runs),
        }.items():
            found = [result.changepoints for result in results]
            right[engine].append(all(map(Case.is_met_by, cases, found)))
            if not right[engine][-1]:
                print(f"{engine:5} {name}: {found[0]} for {cases[0].changes}", flush=True)
            if len(found[0]) == len(truth := cases[0].changes) > 0:
                low, high = results[0].intervals().T
                held[engine].append(np.mean((low <= truth) & (truth <= high)))
    for engine, each in right.items():
        print(
            f"{engine} is right on {sum(each)} of {len(each)}; "
            f"a series' 90% intervals hold {np.mean(held[engine]):.0%} of its changes"
        )


if __name__ == "__main__":
    main()
