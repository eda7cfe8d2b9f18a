"""How far a user's parts really reach, by comparing stretches cut from a run with the whole."""

from bisect import bisect_left
from collections.abc import Callable, Sequence

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from seamline.data import Series
from seamline.errors import log
from seamline.model.inference import CHUNK, evaluating
from seamline.model.network import UNBOUNDED, Network, Reach
from seamline.model.parts import Part
from seamline.model.scaling import Run
from seamline.registry import is_built_in
from seamline.torch_state import own_generator
from seamline.words import first_line

# The rows that are compared, and the least and most margin that memory may limit the search to.
_PROBES, _FARTHEST = 16, (64, 1024)
# A recurrent network never forgets altogether. This share of its usual output counts as nothing.
_TOLERANCE = 1e-4
# Without data, noise about a level that changes so often stands in.
_LEVEL_ROWS = 100

#: What some parts give for these rows of a run, if they see no others.
_Output = Callable[[Int[Tensor, "batch time"]], Float[Tensor, "batch time size"]]


@torch.no_grad()
def measure(network: Network, runs: Sequence[Series] = ()) -> Reach | None:
    """None if all parts are built in. A note says where a part reaches further than it declares."""
    if all(is_built_in(type(part)) for part in network.parts):
        return None
    try:
        return _measured(network, runs)
    except Exception as error:  # a user's part may not take so long a run, say
        reason = first_line(error)
        log.warning("your parts' reach could not be measured (%s), so set it yourself.", reason)
        return None


def _measured(network: Network, runs: Sequence[Series]) -> Reach:
    farthest = int(np.clip(2 * CHUNK // (_PROBES * network.numbers_a_row()), *_FARTHEST))
    stride = network.encoder.stride
    rows = 4 * (farthest + stride)
    whole = network.observe(_long_run(network, runs, rows), torch.arange(rows))
    whole = whole.to(network.temper.device)

    def states(at: Tensor) -> Tensor:
        return torch.cat(network.encoder(whole.values[0, at], whole.seen[0, at]), 2)

    def scores(at: Tensor) -> Tensor:
        given = whole.each(lambda own: own[0, at] if own.ndim > 1 else own.expand(len(at)))
        return network.log_joint(given, mean[0, at])

    def reach_of(parts: Sequence[Part], output: _Output, stride: int, declared: int) -> int:
        if not (own := [type(it).__name__ for it in parts if not is_built_in(type(it))]):
            return 0
        found = _least_margin(output, rows, farthest, stride)
        if declared < min(found, farthest):
            _note(" or ".join(own), declared, found, farthest)
        return found

    with own_generator(), evaluating(network):
        if network.architecture.tied:  # Its encoder gives no states, and any will do.
            noise = np.random.default_rng(0).normal(size=(1, rows, network.architecture.state))
            mean = torch.from_numpy(noise).to(whole.values)
        else:
            mean = network.encoder(whole.values, whole.seen)[0]
        return Reach(
            reach_of(network.parts[:1], states, stride, network.declared.encoder),
            reach_of(network.parts[1:], scores, 1, network.declared.scores),
        )


def _least_margin(output: _Output, rows: int, farthest: int, stride: int) -> int:
    whole = output(torch.arange(rows)[None])[0]
    firsts = torch.linspace(rows // 4, 3 * rows // 4 - stride, _PROBES).long() // stride * stride
    wanted = whole[firsts[:, None] + torch.arange(stride)]
    allowed = _TOLERANCE * (wanted.abs() + whole.abs().median())

    def suffices(margin: int) -> bool:
        before = -(-margin // stride) * stride  # a chunk begins where a stride does
        try:
            found = output(firsts[:, None] + torch.arange(-before, stride + margin))
        except (RuntimeError, IndexError, ValueError):  # too few rows for it
            return False
        return not ((found[:, before : before + stride] - wanted).abs() > allowed).any()

    least, most = 0, 0
    while not suffices(most):
        if most == farthest:
            return UNBOUNDED
        least, most = most + 1, min(2 * most + 1, farthest)
    found = least + bisect_left(range(least, most), True, key=suffices)
    # The probes began with a stride. Chunks and streams also end within one.
    return found and found + stride - 1


def _long_run(network: Network, runs: Sequence[Series], rows: int) -> Run:
    """The first rows of the scaled runs, end to end and repeated."""
    if not runs:
        sizes, rng = network.architecture, np.random.default_rng(0)
        levels = rng.normal(size=(rows, sizes.channels))[np.arange(rows) // _LEVEL_ROWS]
        values = torch.from_numpy(levels + rng.normal(size=levels.shape) / 2).float()
        if network.emission.raw:  # the scaled forms of 0 and 1, which all such emissions take
            centre, scale = network.scaling.centre.cpu(), network.scaling.scale.cpu()
            values = (((values > 0).double() - centre) / scale).float()
        inputs = [np.full(rows, mean) for _, mean, _ in sizes.covariates.inputs]
        covariates = sizes.covariates.at(inputs, np.arange(float(rows)), 0)
        return Run(values, torch.ones_like(values, dtype=torch.bool)).beside(covariates)
    scaled = [network.scaled(run) for run in runs]

    def joined(each: list[Tensor]) -> Tensor:
        together = torch.cat([own[:rows] for own in each])
        return together[torch.arange(rows) % len(together)]

    given = [run.inputs for run in scaled if run.inputs is not None]
    values, seen = joined([run.values for run in scaled]), joined([run.seen for run in scaled])
    return Run(values, seen, joined(given) if given else None)


def _note(part: str, declared: int, found: int, farthest: int) -> None:
    if found < UNBOUNDED:
        what = f"{found:,} rows away, so that is taken as its reach"
    elif declared:
        what = f"more than {farthest:,} rows away. Chunks and streams cut that short"
    else:
        what = (
            f"more than {farthest:,} rows away. Runs go through it whole, and streams are refused"
        )
    log.warning("%s has reach=%d, but depends on values %s.", part, declared, what)
