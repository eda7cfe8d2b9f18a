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
from seamline.model.architecture import Architecture
from seamline.model.dynamics.family import Dynamics
from seamline.model.dynamics.parts import Correction, batch_first
from seamline.model.dynamics.tied.encoder import TiedEncoder
from seamline.model.dynamics.tied.steps import (
    Given,
    LinearSteps,
    ResidualTransition,
    given_after,
    given_before,
)
from seamline.model.dynamics.tied.system import FARTHEST, Chain
from seamline.model.memo import of_weights
from seamline.model.observations import Observations
from seamline.model.parts import Inputs, LogLik, States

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

    def tilt_at(
        self,
        given: Observations,
        states: States,
        lengths: Int[np.ndarray, " batch"] | None,
        first: int = 0,
    ) -> LogLik:
        log_w = self.log_w(given_before(states, given.inputs), given.follows)
        return self.tilt(log_w, lengths, first)

    def moved(self, given: Observations, states: States) -> LogLik:
        """For each code: by a jump at a regime's first age, and afresh where no row goes before."""
        before = given_before(states, given.inputs)
        moves = self.transition(states, **self.transition.given(given.inputs))
        jumps = self.jumps(states, before) if self.jumps else moves
        steps = torch.stack([jumps] + [moves] * (self.architecture.phases - 1), 3)
        firsts = self.firsts(states, before)[..., None]
        return steps.where(given.follows[..., None, None], firsts).flatten(2)

    # Drawing

    @property
    def forecasts_itself(self) -> bool:
        return self.can_draw

    def part_regimes(self, paths: Int[np.ndarray, "*row"]) -> Int[np.ndarray, "*row"]:
        return self.prior.codes[paths] // self.architecture.phases

    def next_states(
        self,
        earlier: States,
        noise: Float[Tensor, "batch state"],
        at: Int[np.ndarray, " batch"],
        inputs: Inputs | None,
    ) -> Float[Tensor, "batch regime state"]:
        is_first, state = not earlier.shape[1], earlier[:, -1:].sum(1)
        if is_first:
            drawn = self.firsts.draw(given_after(state, inputs), noise)
        else:
            drawn = self.transition.draw(earlier, noise, **self.transition.given(inputs))
        if self.jumps and not is_first and (begins := at % self.architecture.phases == 0).any():
            drawn[begins] = self.jumps.draw(given_after(state, inputs), noise)[begins]
        return drawn

    def next_w(
        self, earlier: States, inputs: Inputs | None
    ) -> Float[np.ndarray, "batch regime"] | None:
        if not self.w:
            return None
        follows = torch.ones_like(earlier[:, :1, 0])
        log_w = self.log_w(given_after(earlier[:, -1], inputs), follows)
        return log_w[:, 0].exp().numpy(force=True)
