"""Running the networks over whole runs, in chunks, and the chain over what they say."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import repeat

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from seamline.chain import Posterior
from seamline.chain.online import rows_in
from seamline.chain.posterior import summed_by
from seamline.chain.priors import PathPrior
from seamline.chain.priors.aged import AgedPrior
from seamline.chain.priors.named import NamedPrior
from seamline.data import Series
from seamline.errors import SeamlineError
from seamline.model.dynamics.tied.network import Tied
from seamline.model.dynamics.tied.scoring import no_beliefs, scored
from seamline.model.dynamics.tied.smoothing import smoothed
from seamline.model.elbo import terms_at
from seamline.model.gradual import temper_transitions
from seamline.model.memo import weights_fixed
from seamline.model.network import Network
from seamline.model.observations import Observations
from seamline.model.outages import hold, outages_in
from seamline.model.parts import LogLik, Moments, States
from seamline.model.scaling import Run
from seamline.model.strengths import strengths
from seamline.scores import label_changepoints
from seamline.torch_state import usual_torch

#: Numbers in the widest tensor of one pass through the networks.
CHUNK = 4_000_000
_BATCHED_ROWS = 200_000

#: A run, by its index, and a first row and an end in it.
Chunk = tuple[int, int, int]
Scored = tuple[Float[Tensor, "row regime"], Float[Tensor, " row"], Moments | None]


@dataclass
class Inference:
    """What a network makes of one run. `scores` is NaN where a row has too little to go on."""

    posterior: Posterior
    path: Int[np.ndarray, " time"]
    scores: Float[np.ndarray, " time"]
    strengths: Float[np.ndarray, " change"]
    in_outage: Bool[np.ndarray, " time"]
    states: Float[np.ndarray, "time state"] | None = None
    state_std: Float[np.ndarray, "time state"] | None = None
    reconstruction: Float[np.ndarray, "time channel"] | None = None


@usual_torch()
@torch.no_grad()
def infer(
    network: Network, runs: Sequence[Series], partial: bool, holds: bool = False
) -> list[Inference]:
    """Runs of like length go through the networks and the chain together.

    A path that `holds` its regime through each outage may be one that the chain does not allow.
    """
    found: dict[int, Inference] = {}
    with evaluating(network):
        for group in _groups([len(run) for run in runs], _BATCHED_ROWS):
            together = _infer(network, [runs[at] for at in group], partial, holds)
            found.update(zip(group, together, strict=True))
    return [found[index] for index in range(len(runs))]


@contextmanager
def evaluating(network: Network) -> Iterator[None]:
    training = network.training
    network.eval()
    try:
        yield
    finally:
        network.train(training)


def _groups(lengths: Sequence[int], rows: int) -> Iterator[list[int]]:
    """Indices in groups that, padded to their longest, hold about `rows` rows."""
    group: list[int] = []
    for index in np.argsort(lengths, kind="stable").tolist():
        if group and (len(group) + 1) * lengths[index] > rows:
            yield group
            group = []
        group.append(index)
    yield from [group] if group else []


def _infer(network: Network, runs: list[Series], partial: bool, holds: bool) -> list[Inference]:
    prior, scaled = network.prior, [network.scaled(run, partial) for run in runs]
    outages, longest = [outages_in(~run.seen.any(1).numpy()) for run in scaled], max(map(len, runs))
    in_outage = np.stack([rows_in(spans.tolist(), 0, longest) for spans in outages])
    if in_outage.any() and network.encoder._pads_outages:
        for blank, own_run in zip(in_outage, scaled, strict=True):
            own_run.values[blank[: len(own_run)]] = 0
    log_lik, common, states = score_runs(network, scaled, [run.name for run in runs], partial)
    if in_outage.any() and not isinstance(network, Tied):  # Only a filter can bridge one.
        log_lik[in_outage] = 0
    scaled = [] if states is None else scaled  # a long run's are large
    lengths, inferences, gradual = [len(run) for run in runs], [], False
    posteriors = prior.posterior(log_lik, lengths, partial=partial)
    for index, (run, posterior) in enumerate(zip(runs, posteriors, strict=True)):
        own_log_lik, path = log_lik[index, : len(run)].numpy(), prior.decode(posterior, partial)
        probs = summed_by(posterior.regime_probs, prior.codes)
        expected = np.einsum("tk,tk->t", probs, own_log_lik)
        scores = common[index, : len(run)].numpy() + expected / float(network.temper)
        shown = hold(path, outages[index]) if holds else path
        edges = np.array([0, *label_changepoints(shown), len(run)])
        worth = strengths(in_best_phase(own_log_lik, prior), edges)
        found = Inference(
            prior.shown(posterior), shown, scores, worth, in_outage[index, : len(run)]
        )
        if states is not None:
            own = states[index, : len(run)]
            if isinstance(network, Tied):
                own = smoothed(
                    network, scaled[index], own[:, 0], path, posterior, chunk_rows(network)
                )
                probs = summed_by(probs, np.arange(probs.shape[1]) // prior.phases)
            found.states, found.state_std = own.numpy().swapaxes(0, 1)
            found.reconstruction = _reconstruct(
                network, scaled[index], own[:, 0], torch.from_numpy(probs)
            )
        # A named prior has its sharpness instead, and phases for the ends of a segment.
        if not isinstance(prior, NamedPrior):
            gradual |= temper_transitions(own_log_lik, edges, shown[edges[:-1]])
        inferences.append(found)
    if gradual:
        posteriors = prior.posterior(log_lik, lengths, partial=partial)
        for found, posterior in zip(inferences, posteriors, strict=True):
            found.posterior = posterior
    return inferences


def in_best_phase(
    log_lik: Float[np.ndarray, "time code"], prior: PathPrior
) -> Float[np.ndarray, "time regime"]:
    """A first age does not count, since its score holds w and it lasts only one row."""
    phases = range(isinstance(prior, AgedPrior), prior.phases)
    return reduce(np.maximum, (log_lik[:, phase :: prior.phases] for phase in phases))


def chunk_rows(network: Network) -> int:
    shortcut = network.shortcut()
    numbers = shortcut.numbers_a_row if shortcut else network.numbers_a_row()
    return max(16, sum(network.margins), CHUNK // numbers)


def _with_margins(network: Network, length: int, first: int, last: int) -> Int[Tensor, " row"]:
    margin = sum(network.margins)
    start = max(0, first - margin)
    return torch.arange(start - start % network.encoder.stride, min(length, last + margin))


def score_runs(
    network: Network, runs: Sequence[Run], names: Sequence[str], partial: bool
) -> tuple[LogLik, Float[Tensor, "batch time"], Float[Tensor, "batch time 2 state"] | None]:
    """The tempered log-likelihood less each row's largest; that largest, untempered; the states."""
    sizes = network.architecture
    shape = len(runs), max(len(run) for run in runs)
    log_lik, common = torch.zeros(*shape, sizes.regimes), torch.zeros(shape)
    states = torch.zeros(*shape, 2, sizes.state) if network.shows_states else None
    with weights_fixed({}):
        size = chunk_rows(network)
        chunks = [
            (index, first, min(first + size, len(run)))
            for index, run in enumerate(runs)
            for first in range(0, len(run), size)
        ]
        if isinstance(network, Tied):
            found = _filter_chunks(network, runs, chunks, partial)
        else:
            found = _batch_chunks(network, runs, chunks)
        for (index, first, last), (relative, top, moments) in found:
            if not np.isfinite(relative.numpy(force=True)).all():
                raise SeamlineError(
                    f"{names[index]}: the model gives no finite likelihood near row "
                    f"{first}. Check that the units are those of the training data."
                )
            log_lik[index, first:last], common[index, first:last] = relative, top
            if states is not None and moments is not None:
                states[index, first:last] = moments.cpu()
    return log_lik, common, states


def _filter_chunks(
    network: Tied, runs: Sequence[Run], chunks: Sequence[Chunk], partial: bool
) -> Iterator[tuple[Chunk, Scored]]:
    for index, first, last in chunks:
        if first == 0:
            beliefs = no_beliefs(network)
        rows, size = range(first, min(last + 1, len(runs[index]))), last - first
        relative, top, moments = scored(
            network, runs[index], rows, beliefs, size, partial, not partial
        )
        yield (index, first, last), (relative[:size], top[:size], moments[:size])


def _batch_chunks(
    network: Network, runs: Sequence[Run], chunks: Sequence[Chunk]
) -> Iterator[tuple[Chunk, Scored]]:
    # A user's part that reaches past its row would read the padding of a batch.
    rows = 0 if network.measured and any(network.measured) else chunk_rows(network)
    for group in _groups([last - first for _, first, last in chunks], rows):
        taken = [chunks[at] for at in group]
        found = _score_chunks(network, [(runs[at], first, last) for at, first, last in taken])
        yield from zip(taken, found, strict=True)


def _score_chunks(network: Network, chunks: Sequence[tuple[Run, int, int]]) -> Iterator[Scored]:
    """As `score_runs`, for each chunk. A shortcut gives no states."""
    if shortcut := network.shortcut():
        scores = shortcut([(run, np.arange(first, last)) for run, first, last in chunks])
        lengths = [last - first for _, first, last in chunks]
        relative, top = (each.split(lengths) for each in tempered(network, *scores))
        yield from zip(relative, top, repeat(None))
        return
    rows = [_with_margins(network, len(run), first, last) for run, first, last in chunks]
    given = Observations.join(
        [network.observe(run, own) for (run, _, _), own in zip(chunks, rows, strict=True)]
    ).to(network.temper.device)
    mean, log_std = network.encoder(given.values, given.seen)
    padded = pad_sequence(rows, batch_first=True)
    log_lik, best = expected_log_lik(network, given, padded, mean, log_std)
    for at, ((_, first, last), own) in enumerate(zip(chunks, rows, strict=True)):
        inner = slice(first - int(own[0]), last - int(own[0]))
        moments = torch.stack([mean[at, inner], log_std[at, inner].exp()], 1)
        yield log_lik[at, inner], best[at, inner], moments


def expected_log_lik(
    network: Network,
    given: Observations,
    rows: Int[Tensor, "batch time"],
    mean: States,
    log_std: States,
) -> tuple[LogLik, Float[Tensor, "batch time"]]:
    """As `tempered`, over the encoder's states."""
    total = _averaged(network, given, mean, log_std, network.state_noise(rows, mean))
    scored = given.latent & given.seen[..., -network.architecture.channels :].any(2)
    return tempered(network, total, scored)


def tempered(
    network: Network, total: Float[Tensor, "*row regime"], scored: Bool[Tensor, "*row"]
) -> tuple[Float[Tensor, "*row regime"], Float[Tensor, "*row"]]:
    """As `score_runs`. The largest is NaN where a row has too little to go on."""
    top = total.amax(-1)
    relative = (total - top[..., None]) * network.temper
    return relative.cpu(), top.where(scored, torch.nan).cpu()


def _averaged(
    network: Network,
    given: Observations,
    mean: States,
    log_std: States,
    draws: Sequence[States | None],
) -> LogLik:
    count, noises = len(draws), [noise for noise in draws if noise is not None]
    if len(noises) < count or count * mean.shape[:2].numel() * network.numbers_a_row() > CHUNK:
        totals = [terms_at(network, given, mean, log_std, noise).total for noise in draws]
        return torch.stack(totals).mean(0)

    # For a few rows, the calls cost more than the arithmetic, so the draws go as one batch.
    def repeated(own: Tensor) -> Tensor:
        return torch.cat([own] * count)

    arguments = given.each(repeated), repeated(mean), repeated(log_std), torch.cat(noises)
    return terms_at(network, *arguments).total.unflatten(0, (count, -1)).mean(0)


def _reconstruct(
    network: Network,
    run: Run,
    states: Float[Tensor, "time state"],
    probs: Float[Tensor, "time regime"],
) -> Float[np.ndarray, "time channel"] | None:
    """The expected observation at the smoothed states, in the user's units."""
    size, expected = chunk_rows(network), np.empty(run.values.shape)
    emission, device = network.emission, network.temper.device
    inputs = run.inputs if network.architecture.inputs else None
    for first in range(0, len(run), size):
        rows = slice(first, first + size)
        given = emission.given(None if inputs is None else inputs[None, rows].to(device))
        means = emission.mean(states[None, rows].to(device), **given)
        if means is None:
            return None
        expected[rows] = (means[0].cpu() * probs[rows, :, None]).sum(1).numpy()
    return expected if emission.raw else run.in_units(expected)
