"""What a user sees of training: the progress bar, and the numbers and pictures of a logger."""

import sys
from collections.abc import Sequence
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

from seamline.chain import OrderedPrior
from seamline.data import Series
from seamline.metrics import F1, AdjustedRand, Covering
from seamline.model.inference import infer
from seamline.scores import label_changepoints
from seamline.training.begin import spread_over
from seamline.training.lightning_module import SeamlineModule
from seamline.training.loggers import Record

_STEPS_BETWEEN_LOGS = 10
_STEPS_BETWEEN_SCORES = 200
_SCORED_RUNS, _SCORED_CELLS = 32, 200_000


class Bar(Callback):
    """On a terminal or in a notebook; or, if `always`, now and then in a log file too."""

    def __init__(self, always: bool) -> None:
        self._always = always
        self._bar: tqdm | None = None

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        live = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if trainer.is_global_zero and (live or self._always):
            interval = 0.2 if live else 10
            self._bar = tqdm(
                desc="Finding a start",
                total=trainer.max_steps,
                leave=False,
                mininterval=interval,
                unit="step",
            )

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if self._bar is not None:
            self._bar.set_description("Training", refresh=False)
            self._bar.reset()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"ELBO {module.last[0]:.3f} a row", refresh=False)
            self._bar.update(trainer.global_step - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Measure(Callback):
    """Sends numbers to the record. Labels are read here, and nothing here affects training."""

    def __init__(self, record: Record, runs: Sequence[Series], partial: bool) -> None:
        self._record, self._partial = record, partial
        self._runs = [runs[index] for index in spread_over(runs, _SCORED_RUNS, _SCORED_CELLS)]
        self._is_quick = sum(run.values.size for run in self._runs) <= 2 * _SCORED_CELLS

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        step = trainer.global_step
        if step % _STEPS_BETWEEN_LOGS == 0 or step == 1:
            numbers = _terms(module)
            means = trainer.strategy.reduce(
                torch.tensor(list(numbers.values()), device=module.device)
            )
            self._record.numbers(dict(zip(numbers, means.tolist(), strict=True)), step)
        if step % _STEPS_BETWEEN_SCORES == 0 and self._is_quick:
            self.score(module)

    def score(self, module: SeamlineModule) -> None:
        """Each rank scores its share of the labelled runs, and the metrics add them up."""
        labelled = [run for run in self._runs if run.labels is not None]
        if not labelled:
            return
        own = labelled[module.global_rank :: module.trainer.world_size]
        device = module.device
        covering, f1, rand = Covering().to(device), F1().to(device), AdjustedRand().to(device)
        for run, found in zip(own, infer(module.network.eval(), own, self._partial), strict=True):
            assert run.labels is not None
            predicted, truth = label_changepoints(found.path), label_changepoints(run.labels)
            covering.update(predicted, truth, len(run))
            f1.update(predicted, truth, len(run))
            rand.update(found.path, run.labels)
        module.network.train()
        scores = {"score/covering": covering, "score/f1": f1, "score/adjusted_rand": rand}
        numbers = {name: float(metric.compute()) for name, metric in scores.items()}
        self._record.numbers(numbers, module.global_step)


@torch.no_grad()
def _terms(module: SeamlineModule) -> dict[str, float]:
    """The last batch's ELBO a row as a sum of four terms, and each regime's share of its steps."""
    assert module.last is not None
    elbo, batch, terms, log_lik = module.last
    prior, lengths = module.network.prior, batch.steps.lengths
    with torch.enable_grad():
        leaf = log_lik.requires_grad_()
        total = prior.log_marginal(leaf, lengths, stride=batch.stride, partial=batch.partial)
        (probs,) = torch.autograd.grad(total.sum(), leaf)
    if batch.held is not None:
        probs = torch.nn.functional.one_hot(batch.held, prior.regimes) * probs.sum(2, keepdim=True)
    weights = probs * batch.rows_a_step[:, None, None] / batch.rows
    numbers = {
        f"elbo/{name}": float((weights * term).sum() * module.network.temper)
        for name, term in vars(terms).items()
    }
    numbers |= {"elbo/path": elbo - sum(numbers.values()), "elbo": elbo}
    return numbers | {f"share/{k}": share for k, share in enumerate(weights.sum((0, 1)).tolist())}


def log_pictures(record: Record, model: Any, run: Series, partial: bool, step: int) -> None:
    """The first run as the trained model segments it, and the curve of w."""
    from seamline.report import plot_segmentation, plot_weights

    figures = {"segmentation": plot_segmentation(model._results([run], partial)[0], pyplot=False)}
    if isinstance(prior := model._network.prior, OrderedPrior):
        position = torch.linspace(0, 1, 201)
        figures["w"] = plot_weights(position.numpy(), prior.log_w(position).detach().numpy())
    record.pictures(figures, step)
