"""Running the networks over whole runs, in chunks, and the chain over what they say."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from seamline.chain import Posterior
from seamline.data import Series
from seamline.errors import SeamlineError
from seamline.model.network import Network
from seamline.model.observations import Steps
from seamline.model.parts import LogLik, States

#: Numbers in the widest tensor of one pass through the networks.
CHUNK = 4_000_000
_BATCHED_ROWS = 200_000
_NOISE_PERIOD = 1021


@dataclass
class Inference:
    """What a network makes of one run. `scores` is NaN where a row has too little to go on."""

    posterior: Posterior
    path: Int[np.ndarray, " time"]
    scores: Float[np.ndarray, " time"]
    states: Float[np.ndarray, "time state"] | None
    reconstruction: Float[np.ndarray, "time channel"] | None


@torch.no_grad()
def infer(network: Network, runs: Sequence[Series], partial: bool) -> list[Inference]:
    """Runs of like length go through the networks and the chain together."""
    found: dict[int, Inference] = {}
    for group in _groups([len(run) for run in runs], _BATCHED_ROWS):
        found.update(zip(group, _infer(network, [runs[at] for at in group], partial), strict=True))
    return [found[index] for index in range(len(runs))]


def _groups(lengths: Sequence[int], rows: int) -> Iterator[list[int]]:
    """Indices in groups that, padded to their longest, hold about `rows` rows."""
    group: list[int] = []
    for index in np.argsort(lengths, kind="stable").tolist():
        if group and (len(group) + 1) * lengths[index] > rows:
            yield group
            group = []
        group.append(index)
    yield from [group] if group else []


def _infer(network: Network, runs: list[Series], partial: bool) -> Iterator[Inference]:
    log_lik, common, states = _sweep(network, runs, partial)
    posteriors = network.prior.posterior(log_lik, [len(run) for run in runs], partial=partial)
    ordered = not (partial or network.architecture.free)
    for index, (run, posterior) in enumerate(zip(runs, posteriors, strict=True)):
        probs = posterior.regime_probs
        expected = np.einsum("tk,tk->t", probs, log_lik[index, : len(run)].numpy())
        scores = common[index, : len(run)].numpy() + expected / float(network.temper)
        own = None if states is None else states[index, : len(run)]
        yield Inference(
            posterior,
            _median_path(probs) if ordered else posterior.best_path,
            scores,
            None if own is None else own.numpy(),
            None
            if own is None
            else _reconstruct(network, run, own, torch.from_numpy(probs), partial),
        )


def _median_path(probs: Float[np.ndarray, "time regime"]) -> Int[np.ndarray, " time"]:
    """Each changepoint at its posterior median, which errs by fewer rows than the mode does."""
    path, later = np.zeros(len(probs), dtype=np.int64), np.zeros(len(probs), dtype=probs.dtype)
    last = len(probs)
    for regime in range(probs.shape[1] - 1, 0, -1):
        later += probs[:, regime]
        # Rounding must not leave a segment empty.
        last = min(max(int(np.argmax(later >= 0.5)), regime), last - 1)
        path[last:] += 1
    return path


def _chunk_rows(network: Network) -> int:
    sizes = network.architecture
    widest = max(sizes.regimes * max(sizes.hidden, 2 * sizes.channels), 24 * sizes.channels)
    if sizes.widths:
        widest = max(
            sizes.windows.views * sizes.codes, sizes.observed, sizes.regimes * sizes.channels**2
        )
        widest = max(widest, max(sizes.widths) * sizes.channels)
    return max(16, CHUNK // widest)


def _sweep(
    network: Network, series: list[Series], partial: bool
) -> tuple[LogLik, Tensor, States | None]:
    """The tempered log-likelihood less each row's largest; that largest, untempered; the states."""
    sizes, device, size = network.architecture, network.temper.device, _chunk_rows(network)
    runs = [network.scaling(each.values, partial) for each in series]
    shape = len(runs), max(len(run) for run in runs)
    log_lik, common = torch.zeros(*shape, sizes.regimes), torch.zeros(shape)
    states = None if sizes.widths else torch.zeros(*shape, sizes.state)
    chunks = [
        (index, first, min(first + size, len(run)))
        for index, run in enumerate(runs)
        for first in range(0, len(run), size)
    ]
    for group in _groups([last - first for _, first, last in chunks], size):
        taken = [chunks[at] for at in group]
        rows = [
            torch.arange(max(0, first - network.reach), min(len(runs[index]), last + network.reach))
            for index, first, last in taken
        ]
        steps = Steps.join(
            [sizes.observer(runs[at[0]], own) for at, own in zip(taken, rows, strict=True)]
        )
        total, mean = _expected(network, steps.to(device), pad_sequence(rows, batch_first=True))
        top = total.amax(2)
        relative = (total - top[..., None]) * float(network.temper)
        top[~(steps.latent & steps.seen[..., -sizes.channels :].any(2))] = torch.nan
        for at, ((index, first, last), own) in enumerate(zip(taken, rows, strict=True)):
            inner = slice(first - int(own[0]), last - int(own[0]))
            if not relative[at, inner].isfinite().all():
                raise SeamlineError(
                    f"{series[index].name}: the model gives no finite likelihood near row {first}. "
                    "Check that the units are those of the training data."
                )
            log_lik[index, first:last], common[index, first:last] = (
                relative[at, inner],
                top[at, inner],
            )
            if states is not None:
                states[index, first:last] = mean[at, inner]
    return log_lik, common, states


def _expected(
    network: Network, steps: Steps, rows: Int[Tensor, "batch time"]
) -> tuple[LogLik, States]:
    """The log-likelihood in each regime, averaged over the encoder's states, and their mean."""
    mean, log_std = network.encoder(steps.values, steps.seen)
    if network.architecture.widths:  # windows pin their states down so tightly that the mean serves
        return network.terms(steps, mean, log_std, None).total.cpu(), mean.cpu()
    # The noise is a fixed function of the row, so that chunks and batches change nothing.
    table = np.random.RandomState(0).standard_normal((2, _NOISE_PERIOD, mean.shape[2]))
    draws = torch.from_numpy(table).float()[:, rows % _NOISE_PERIOD].to(mean)
    totals = [network.terms(steps, mean, log_std, noise).total for noise in (*draws, *-draws)]
    return torch.stack(totals).mean(0).cpu(), mean.cpu()


def _reconstruct(
    network: Network,
    run: Series,
    states: Float[Tensor, "time state"],
    probs: Float[Tensor, "time regime"],
    partial: bool,
) -> Float[np.ndarray, "time channel"] | None:
    """The expected observation at the smoothed states, in the user's units."""
    size, expected = _chunk_rows(network), np.empty(run.values.shape)
    for first in range(0, len(run), size):
        rows = slice(first, first + size)
        means = network.emission.mean(states[None, rows].to(network.temper.device))
        if means is None:
            return None
        expected[rows] = (means[0].cpu() * probs[rows, :, None]).sum(1).numpy()
    if not network.emission.raw:
        offsets, scales = network.scaling.units(run.values, partial)
        expected *= scales
        expected += offsets
    return expected
