"""Q of a `Tied` network: a Gaussian over all the states of a run, and the ELBO's terms under it.

Q is built along one path of regimes, which the filter draws. The ELBO still sums over all paths.
"""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import one_hot

from seamline.chain.priors.aged import AgedPrior
from seamline.model.dynamics.tied.encoder import RowPotentials, drawn_states
from seamline.model.dynamics.tied.network import Tied
from seamline.model.dynamics.tied.paths import Paths, drawn_paths, step_codes
from seamline.model.dynamics.tied.scoring import observed, scores
from seamline.model.dynamics.tied.steps import given_before
from seamline.model.observations import Observations
from seamline.model.parts import LogLik, States
from seamline.model.scaling import Run
from seamline.model.terms import Batch, Terms

# While training is held to the start, each row in another regime costs so many nats.
_HOLD = 20.0
# Chunks of a long run are smoothed with so many further rows on either side.
_MARGIN = 512


def drawn_terms(
    network: Tied, batch: Batch, generator: torch.Generator | None
) -> tuple[Terms, LogLik]:
    """The ELBO's terms at one draw from Q, and what w and the hold add to them."""
    given, sizes, device = batch.observations, network.architecture, network.temper.device
    rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device=device)))
    given = given.each(lambda own: own.float() if own.is_floating_point() else own)
    hold = given.values.new_zeros(1, 1, sizes.shown_regimes)
    if batch.held is not None:
        hold = _HOLD * (one_hot(batch.held, sizes.shown_regimes) - 1.0)
    whole = None if batch.partial else given.lengths.numpy(force=True)

    with torch.autocast(device.type, enabled=False):  # A state's noise can be below 16 bits.
        potentials = network.encoder.potentials(given.values, given.seen, given.inputs)
        noise = rng.standard_normal((*given.latent.shape, sizes.state))
        guide = torch.zeros(noise.shape), np.zeros(given.latent.shape, np.int64)
        if not network.is_linear:
            guide = _guide(network, given, potentials, hold, whole, rng)
        states, entropy = _states(network, given, potentials, *guide, noise)

        before = given_before(states, given.inputs)
        moves = network.transition(states, **network.transition.given(given.inputs))
        jumps = network.jumps(states, before) if network.jumps else moves
        steps = torch.stack([jumps] + [moves] * (sizes.phases - 1), 3)
        steps = steps.where(
            given.follows[..., None, None], network.firsts(states, before)[..., None]
        )
        emission = network.emitted(given, states).repeat_interleave(sizes.phases, 2)
        tilt = network.tilt(network.log_w(before, given.follows), whole)
    terms = Terms(emission, steps.flatten(2), entropy[..., None])
    return terms, tilt + hold.repeat_interleave(sizes.phases, 2)


def smoothed(
    network: Tied,
    run: Run,
    means: Float[Tensor, "time state"],
    path: Int[np.ndarray, " time"],
    chunk: int,
) -> Float[Tensor, "time state"]:
    """The mean of Q along a `path` of regimes. `means` are the filter's."""
    ages, states = network.architecture.phases, torch.empty_like(means)
    path = path * ages + (np.diff(path, prepend=-1) == 0) * (ages > 1)
    for first in range(0, len(run), chunk):
        rows = range(max(0, first - _MARGIN), min(len(run), first + chunk + _MARGIN))
        own = means[None, rows.start : rows.stop].to(network.temper.device)
        guide = own, path[None, rows.start : rows.stop]
        found, _ = _states(network, *observed(network, run, rows), *guide, np.zeros(own.shape))
        states[first : first + chunk] = found[0, first - rows.start :][:chunk]
    return states


@torch.no_grad()
def _guide(
    network: Tied,
    given: Observations,
    potentials: RowPotentials,
    hold: LogLik,
    whole: Int[np.ndarray, " batch"] | None,
    rng: np.random.Generator,
) -> tuple[States, Paths]:
    """The filter's means, and a path drawn from it. `whole` has the lengths of runs that are."""
    prior, lengths = network.prior, given.lengths.numpy(force=True)
    chain = network.chain(whole is None, int(np.median(lengths)))
    placed = (
        prior.by_position(given.latent.shape[1], whole) if isinstance(prior, AgedPrior) else 0.0
    )
    found = scores(network, given, potentials, chain, hold=hold, by_position=placed, history=True)
    fresh, ends_last = (~given.follows).numpy(force=True), prior.visits_all(whole is None)
    paths = drawn_paths(found.filtered, found.steps, chain, lengths, fresh, ends_last, rng)
    return found.means, paths


def _states(
    network: Tied,
    given: Observations,
    potentials: RowPotentials,
    means: States,
    paths: Paths,
    noise: Float[np.ndarray, "batch time state"],
) -> tuple[States, Float[Tensor, "batch time"]]:
    """A draw from Q, and each row's share of -log Q. The transition's MLP is read at `means`."""
    sizes, fresh = network.architecture, (~given.follows).numpy(force=True)
    codes = step_codes(paths, fresh, sizes.shown_regimes, sizes.phases).ravel()

    def at(each: Tensor, columns: Int[np.ndarray, " row"]) -> Tensor:
        rows = torch.from_numpy(np.arange(len(columns)) * each.shape[2] + columns)
        return each.flatten(0, 2).index_select(0, rows.to(each.device))

    precision, shift = (at(each, codes % sizes.shown_regimes) for each in potentials[:2])
    matrix, offset, root = network.steps(given_before(means, given.inputs), means)
    steps = at(offset, codes), matrix, torch.cholesky_inverse(root)
    states, entropy = drawn_states(precision, shift, *steps, codes, noise.reshape(len(codes), -1))
    return states.float().view(noise.shape), entropy.float().view(paths.shape)
