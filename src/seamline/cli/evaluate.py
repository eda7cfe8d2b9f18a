"""What `seamline evaluate` prints and saves."""

import csv
import io
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from seamline.atomic import atomic_write
from seamline.config import EvaluateConfig
from seamline.errors import SeamlineError
from seamline.model.evaluation import MEANS, run_scores, summary
from seamline.model.trained import Model
from seamline.result import Result
from seamline.words import counted, printable

_WORDS = dict(zip(MEANS, ("Covering", "Boundary F1", "Adjusted Rand"), strict=True))


def evaluate(model: Model, results: Iterable[Result], config: EvaluateConfig) -> None:
    runs = [run_scores(model, result, config.partial) for result in results]
    scores, reason = summary(model, runs), model._why_no_likelihood()
    if reason and "names" not in scores:
        raise SeamlineError(
            f"there is nothing to score: {reason}, and no row has a label. "
            "Set data.labels or known."
        )
    keys = list(dict.fromkeys(key for run in runs for key in run.numbers))
    table = csv.writer(text := io.StringIO(), lineterminator="\n")
    table.writerow(["series", "rows", *keys])
    table.writerows([run.name, run.rows, *map(run.numbers.get, keys)] for run in runs)
    files = {"scores.json": json.dumps(scores, indent=2) + "\n", "scores.csv": text.getvalue()}
    paths = [Path(str(config.output), name) for name in files]
    for path, content in zip(paths, files.values(), strict=True):
        with atomic_write(path) as file:
            file.write(content.encode(errors="backslashreplace"))
    for kind, line in *_lines(scores, reason), ("Scores", paths[0]), ("Each run", paths[1]):
        print(f"{kind + ':' * bool(kind):16}{line}")


def _lines(scores: dict[str, Any], reason: str | None) -> Iterator[tuple[str, str]]:
    yield "Data", f"{counted(scores['runs'], 'run')}, {counted(scores['rows'], 'row')}"
    if reason:
        yield "Likelihood", f"none, since {reason}"
    else:
        each, total = scores["log_prob_per_row"], scores["log_prob"]
        yield "Likelihood", f"log_prob is {each:.4f} nats a row, and {total:,.1f} in all"
    if "names" not in scores:
        return
    yield from ((word, f"{scores[key]:.3f}") for key, word in _WORDS.items())
    how = ", under the best pairing of labels and regimes" * (scores["pairing"] == "best")
    yield "Accuracy", f"{scores['accuracy']:.3f}{how}"
    width = max(5, *map(len, map(printable, scores["names"])))
    yield "", f"{'label':{width}}  {'rows':>10}  accuracy     F1  regime"
    for name, own in scores["names"].items():
        figures = f"{own['rows']:10,}  {own['accuracy']:8.3f}  {own['f1']:5.3f}"
        yield "", f"{printable(name):{width}}  {figures}  {printable(own['regime'] or 'none')}"
