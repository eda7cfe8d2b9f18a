"""`dynamics` with the encoder `tied`: the weights of a deep switching state-space model.

`scoring` runs its filter, which scores each row in each regime and age with the states summed out.
`bound` draws all the states of a run from Q, given one path from that filter, for the ELBO.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from seamline.chain.priors.aged import AgedPrior, LogW
from seamline.chain.sweep import choose
from seamline.model.architecture import Architecture
from seamline.model.dynamics.family import FARTHEST_DRAWN, Dynamics
from seamline.model.dynamics.parts import Correction, batch_first
from seamline.model.dynamics.tied.encoder import TiedEncoder
from seamline.model.dynamics.tied.paths import Paths
from seamline.model.dynamics.tied.steps import Given, LinearSteps, ResidualTransition, given_after
from seamline.model.dynamics.tied.system import FARTHEST, Chain
from seamline.model.memo import of_weights
from seamline.model.parts import LogLik, States

# Regimes that recur are learned from crops of this many rows.
_CROP_ROWS = 192
_MOST_LOG_W = 12.0


class Tied(Dynamics):
    """Its parts see regimes alone. The ages, the jump into a segment, and w are its own."""

    encoder: TiedEncoder
    #: Set while it has one regime and no drift, so that Q needs nothing from the filter.
    is_linear = False

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        sizes = self.sizes_of_parts(architecture)
        # For another transition, Q learns the linear steps that come nearest to it.
        self.own_moves = None if self._residual else LinearSteps(sizes)
        self.jumps = LinearSteps(sizes) if architecture.jumps else None
        self.firsts = LinearSteps(sizes, carries=False)
        self.w = None
        if architecture.learn_w and isinstance(self.prior, AgedPrior):
            self.w = Correction(sizes.state + 1 + sizes.inputs, sizes.hidden, sizes.regimes, 1)

    @staticmethod
    def sizes_of_parts(architecture: Architecture) -> Architecture:
        return replace(architecture, regimes=architecture.shown_regimes, phases=1)

    @property
    def _residual(self) -> ResidualTransition | None:
        return self.transition if isinstance(self.transition, ResidualTransition) else None

    @property
    def linear_steps(self) -> tuple[LinearSteps, LinearSteps, LinearSteps]:
        """Of each kind, in the order of `system.KINDS`."""
        moves = self._residual.linear if self._residual else self.own_moves
        assert moves is not None
        return moves, self.jumps or moves, self.firsts

    def log_prior(self) -> Tensor:
        own = self.own_moves, self.jumps, self.firsts, self.w
        return super().log_prior() + sum(each.log_prior() for each in own if each)

    def observations_a_run(self, lengths: Sequence[int]) -> float:
        whole = super().observations_a_run(lengths)
        return min(whole, _CROP_ROWS) if self.prior.recurs else whole

    def numbers_a_row(self) -> int:
        sizes = self.architecture
        return sizes.shown_regimes * max(2 * sizes.hidden, 4 * sizes.channels, 8 * sizes.state**2)

    def steps(
        self, before: Given, like: States, drifts: bool = True
    ) -> tuple[Float[Tensor, "code state state"], Float[Tensor, "batch time code state"], Tensor]:
        """Each code's matrix, offsets and Cholesky factor. The MLP `drifts` the offsets."""
        (weights, root), size = self._tables(), self.architecture.state
        offset = weights[..., size:] @ before[size:]
        if drifts and self._residual:
            drift = self._residual.drift(before.clamp(-FARTHEST, FARTHEST))
            drift = drift if self.jumps else torch.cat([drift, drift])
            offset = offset + pad(drift, (0, 0, 0, 0, 0, len(offset) - len(drift)))
        return weights[..., :size].double(), batch_first(offset, like).double(), root.double()

    @of_weights
    def _tables(self) -> tuple[Tensor, Tensor]:
        steps = self.linear_steps
        return torch.cat([it.weights() for it in steps]), torch.cat([it.root() for it in steps])

    @of_weights
    def usual_chains(self) -> tuple[Chain, Chain]:
        """For a whole run and a partial one, whatever their length."""
        return self.chain(False, self.scaling.usual_rows), self.chain(True, self.scaling.usual_rows)

    @torch.no_grad()
    def chain(self, partial: bool, rows: int) -> Chain:
        """The prior over the codes, without a least length, to weigh the filter's Gaussians."""
        moves = self.prior._moves(rows, partial)
        members = np.eye(self.architecture.regimes)[self.prior.codes]
        switch = members.T @ (moves.switch + np.diag(moves.stay)) @ members
        first = np.exp(moves.log_first) @ members
        return Chain(first / first.sum(), switch / switch.sum(1, keepdims=True))

    def log_w(self, before: Given, follows: Bool[Tensor, "batch time"]) -> LogW:
        """It is 0 at a row that `follows` none."""
        if not self.w:
            return before.new_zeros(*follows.shape, self.architecture.shown_regimes)
        log_w = _MOST_LOG_W * torch.tanh(self.w(before)[0] / _MOST_LOG_W)
        return batch_first(log_w, follows) * follows[..., None]

    def tilt(
        self, log_w: LogW, lengths: Int[np.ndarray, " batch"] | None, first: int = 0
    ) -> LogLik:
        """As the prior's, if w is learned."""
        if self.w and isinstance(self.prior, AgedPrior):
            return self.prior.tilt(log_w, lengths, first)
        return log_w.new_zeros(*log_w.shape[:2], 1)

    def _drawn_states(self, paths: Paths, rng: np.random.Generator) -> States:
        """Regimes that recur follow w. Those in an order keep their `paths`, which must finish."""
        sizes, runs = self.architecture, np.arange(len(paths))
        states = torch.randn(*paths.shape, sizes.state).to(self.temper)
        regimes = self.prior.codes // sizes.phases
        states[:, 0] = self.firsts.draw(given_after(states[:, 0]), states[:, 0])[
            runs, regimes[paths[:, 0]]
        ]
        switch, follows = self.usual_chains()[0].switch, torch.ones_like(states[:, :1, 0])
        for row in range(1, paths.shape[1]):
            before, noise = given_after(states[:, row - 1]), states[:, row]
            if self.w and self.prior.recurs:
                odds = switch[paths[:, row - 1]]
                odds[:, :: sizes.phases] *= (
                    self.log_w(before, follows)[:, 0].exp().numpy(force=True)
                )
                paths[:, row] = choose(odds, rng)
            drawn, begins = (
                self.transition.draw(states[:, :row], noise),
                paths[:, row] % sizes.phases == 0,
            )
            if self.jumps:
                drawn[begins] = self.jumps.draw(before, noise)[begins]
            states[:, row] = drawn[runs, regimes[paths[:, row]]].clamp(
                -FARTHEST_DRAWN, FARTHEST_DRAWN
            )
        return states
