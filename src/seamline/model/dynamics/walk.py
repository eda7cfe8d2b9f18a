"""Runs that go on a row at a time, as the model's prior and networks draw them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from seamline.chain.priors.aged import AgedPrior
from seamline.chain.sweep import choose
from seamline.checks import check_whole
from seamline.errors import SeamlineError
from seamline.model.dynamics.family import Dynamics
from seamline.model.memo import weights_fixed
from seamline.model.parts import Inputs, States
from seamline.torch_state import own_generator, usual_torch

# Outside the states of training the networks know nothing, and a walk could run away.
_FARTHEST = 30

#: A state of the chain for each run.
At = Int[np.ndarray, " run"]


@contextmanager
def drawing(seed: int) -> Iterator[np.random.Generator]:
    """Parts draw from PyTorch's global generator, which the caller gets back as it was."""
    torch_seed = check_whole("seed", seed, 0) % 2**64
    with own_generator(torch_seed), usual_torch(), torch.no_grad(), weights_fixed({}):
        yield np.random.default_rng(seed)


class Walk:
    """`at` is each run's state of the chain, `lasted` its rows there, and `states` its latest."""

    def __init__(
        self, network: Dynamics, at: At, lasted: At, states: States, rng: np.random.Generator
    ) -> None:
        self._network, self._rng = network, rng
        self.at, self.lasted, self.states = at, lasted, states.to(network.temper.device)
        moves = network.prior._moves(network.scaling.usual_rows, partial=False)
        self._switch = moves.switch + np.diag(moves.stay)

    @classmethod
    def begun(
        cls, network: Dynamics, at: At, rng: np.random.Generator, inputs: Inputs | None = None
    ) -> "Walk":
        """After the first row."""
        walk = cls(network, at, 0 * at, torch.empty(len(at), 0, network.architecture.state), rng)
        walk.move(at, inputs)
        return walk

    def chances(
        self, inputs: Inputs | None = None, row: int | None = None
    ) -> Float[np.ndarray, "run chain"]:
        """Of each state of the chain at the next `row`. An order assumes the usual length."""
        network, prior, odds = self._network, self._network.prior, self._switch[self.at]
        if (w := network.next_w(self.states, inputs)) is not None:
            odds[:, :: prior.phases] *= w
            if isinstance(prior, AgedPrior) and row:
                placed = prior.by_position(1, np.array([network.scaling.usual_rows]), row)
                odds[:, :: prior.phases] *= np.exp(float(placed))
        too_soon = self.lasted < prior.min_length
        odds[too_soon] = self.at[too_soon, None] == np.arange(len(self._switch))
        return odds / odds.sum(1, keepdims=True)

    def step(self, inputs: Inputs | None = None, row: int | None = None) -> None:
        self.move(choose(self.chances(inputs, row), self._rng), inputs)

    def move(self, at: At, inputs: Inputs | None = None) -> None:
        """On to a row at which the chain is in these states."""
        network, shape = self._network, (len(at), self.states.shape[2])
        noise = torch.from_numpy(self._rng.standard_normal(shape, np.float32))
        drawn = network.next_states(self.states, noise.to(self.states.device), at, inputs)
        state = drawn[np.arange(len(at)), network.part_regimes(at)].clamp(-_FARTHEST, _FARTHEST)
        kept = max(1, network.margins.scores)
        self.states = torch.cat([self.states[:, -kept:], state[:, None]], 1)
        self.at, self.lasted = at, self.lasted * (at == self.at) + 1


def in_own_regime(
    network: Dynamics,
    cells: Float[Tensor, "run time regime channel"],
    paths: Int[np.ndarray, "run time"],
) -> Float[np.ndarray, "run time channel"]:
    regimes = network.part_regimes(paths)[..., None, None]
    return np.take_along_axis(cells.numpy(force=True), regimes, 2)[:, :, 0].astype(np.float64)


def simulated(
    network: Dynamics, rows: int, count: int, seed: int
) -> tuple[Float[np.ndarray, "run time channel"], Int[np.ndarray, "run time"]]:
    """New runs in the user's units, and their paths through the chain's states.

    Regimes that recur follow w. Those in an order keep to a path of the prior, which must finish.
    """
    prior, sizes = network.prior, network.architecture
    if sizes.inputs:
        raise SeamlineError("a model with inputs cannot simulate. Train one without them.")
    check_whole("rows", rows, prior.regimes if prior.visits_all(False) else 1)
    with drawing(seed) as rng:
        (unseen,) = prior.posterior(torch.zeros(1, rows, sizes.regimes))
        paths = np.stack(list(unseen.sample_paths(count, rng)))
        walk = Walk.begun(network, paths[:, 0].copy(), rng)
        states, follows_w = [walk.states[:, -1]], prior.recurs and isinstance(prior, AgedPrior)
        for row in range(1, rows):
            if follows_w:
                paths[:, row] = choose(walk.chances(), rng)
            walk.move(paths[:, row])
            states.append(walk.states[:, -1])
        values = in_own_regime(network, network.emission.draw(torch.stack(states, 1)), paths)
    if not network.emission.raw:
        values = values * network.scaling.scale.tolist() + network.scaling.centre.tolist()
    return values, paths
