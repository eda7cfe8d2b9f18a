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
from seamline.model.dynamics.tied.scoring import scores
from seamline.model.dynamics.tied.steps import given_before
from seamline.model.observations import Observations
from seamline.model.parts import LogLik, States
from seamline.model.terms import Batch, Terms

# While training is held to the start, each row in another regime costs so many nats.
_HOLD = 20.0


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
        states, entropy, mean = _states(network, given, potentials, *guide, noise)
        emission = network.emitted(given, states).repeat_interleave(sizes.phases, 2)
        terms = Terms(emission, network.moved(given, states), entropy[..., None], states, mean)
        tilt = network.tilt_at(given, states, whole)
    return terms, tilt + hold.repeat_interleave(sizes.phases, 2)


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
) -> tuple[States, Float[Tensor, "batch time"], States]:
    """As `drawn_states`. The transition's MLP is read at the filter's `means`."""
    sizes, fresh = network.architecture, (~given.follows).numpy(force=True)
    codes = step_codes(paths, fresh, sizes.shown_regimes, sizes.phases).ravel()

    def at(each: Tensor, columns: Int[np.ndarray, " row"]) -> Tensor:
        rows = torch.from_numpy(np.arange(len(columns)) * each.shape[2] + columns)
        return each.flatten(0, 2).index_select(0, rows.to(each.device))

    precision, shift = (at(each, codes % sizes.shown_regimes) for each in potentials[:2])
    matrix, offset, root = network.steps(given_before(means, given.inputs), means)
    steps = at(offset, codes), matrix, torch.cholesky_inverse(root)
    found = drawn_states(precision, shift, *steps, codes, noise.reshape(len(codes), -1))
    states, entropy, mean = (each.float().unflatten(0, paths.shape) for each in found)
    return states, entropy, mean
