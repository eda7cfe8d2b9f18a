"""`dynamics` with the encoder `tied`: a deep switching state-space model, and inference in it.

The switching filter scores each row in each regime and age, with the states summed out. Given one
path from it, Q is a Gaussian over all the states of a run, which the smoother solves for.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import one_hot, pad

from seamline.chain.priors.aged import AgedPrior
from seamline.chain.sweep import choose
from seamline.model.architecture import Architecture
from seamline.model.dynamics.family import FARTHEST_DRAWN, Dynamics
from seamline.model.dynamics.parts import Correction, batch_first
from seamline.model.dynamics.tied.encoder import RowPotentials, TiedEncoder, drawn_states
from seamline.model.dynamics.tied.filter import (
    Belief,
    Filtered,
    believed_mean,
    filtered,
    no_belief,
)
from seamline.model.dynamics.tied.paths import Paths, drawn_paths, step_codes
from seamline.model.dynamics.tied.steps import Given, LinearSteps, ResidualTransition, given_before
from seamline.model.dynamics.tied.system import FARTHEST, Chain, Potentials, Steps
from seamline.model.memo import of_weights
from seamline.model.observations import Observations
from seamline.model.parts import LogLik, States
from seamline.model.terms import Batch, Terms

# Regimes that recur are learned from crops of this many rows.
_CROP_ROWS = 192
# While training is held to the start, each row in another regime costs so many nats.
_HOLD = 20.0
_MOST_LOG_W = 12.0

LogW = Float[Tensor, "batch time regime"]


class Scores(NamedTuple):
    """What the filter makes of some rows, and the `means` at which it read the networks."""

    filtered: Filtered
    steps: Steps
    means: States
    log_w: LogW
    constant: Float[Tensor, "batch time regime"]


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

    # Training

    def drawn_terms(self, batch: Batch, generator: torch.Generator | None) -> tuple[Terms, LogLik]:
        """The ELBO's terms at one draw from Q, and what w and the hold add to each state's."""
        given, ages, device = batch.observations, self.architecture.phases, self.temper.device
        rng = np.random.default_rng(
            int(torch.randint(2**62, (), generator=generator, device=device))
        )
        with torch.autocast(device.type, enabled=False):  # a state's noise can be below 16 bits
            given = given.each(lambda own: own.float() if own.is_floating_point() else own)
            lengths, hold = given.lengths.numpy(force=True), given.values.new_zeros(())
            if batch.held is not None:
                hold = _HOLD * (one_hot(batch.held, self.architecture.shown_regimes) - 1.0)
            potentials = self.encoder.potentials(given.values, given.seen, given.inputs)
            chain = self._chain(batch.partial, int(np.median(lengths)))
            noise = rng.standard_normal((*given.latent.shape, self.architecture.state))
            means, paths = torch.zeros(noise.shape), np.zeros(given.latent.shape, np.int64)
            if not self.is_linear:
                found = self.scores(given, chain, potentials, hold, history=True)
                ends_last, means = self.prior.visits_all(batch.partial), found.means
                paths = drawn_paths(
                    *found[:2], chain, lengths, _fresh(given).numpy(force=True), ends_last, rng
                )
            states, entropy = self.states(given, potentials, means, paths, noise)

            before, fresh = given_before(states, given.inputs), _fresh(given)[..., None]
            moves = self.transition(states, **self.transition.given(given.inputs))
            steps = moves[..., None].expand(*moves.shape, ages - 1)
            jumps = self.jumps(states, before) if self.jumps else moves
            steps = torch.cat([jumps[..., None], steps], 3)
            steps = torch.where(fresh[..., None], self.firsts(states, before)[..., None], steps)
            emission = self.emitted(given, states).repeat_interleave(ages, 2)
            tilt = self.tilt(
                self._log_w(before, ~fresh[..., 0]), None if batch.partial else lengths
            )
            if batch.held is not None:
                tilt = tilt + hold.repeat_interleave(ages, 2)
            return Terms(emission, steps.flatten(2), entropy[..., None]), tilt

    def states(
        self,
        given: Observations,
        potentials: RowPotentials,
        means: States,
        paths: Int[np.ndarray, "batch time"],
        noise: Float[np.ndarray, "batch time state"],
    ) -> tuple[States, Float[Tensor, "batch time"]]:
        """A draw from Q given paths through the chain's states, and its shares of -log Q."""
        sizes, fresh = self.architecture, _fresh(given).numpy(force=True)
        codes = step_codes(paths, fresh, sizes.shown_regimes, sizes.phases).ravel()

        def at(each: Tensor, columns: np.ndarray) -> Tensor:
            rows = torch.from_numpy(np.arange(len(columns)) * each.shape[2] + columns)
            return each.flatten(0, 2).index_select(0, rows.to(each.device))

        matrix, offset, root = self._steps(given_before(means, given.inputs), given, drifts=True)
        states, entropy = drawn_states(
            *(at(each, codes % sizes.shown_regimes) for each in potentials[:2]),
            at(offset, codes),
            matrix,
            torch.cholesky_inverse(root),
            codes,
            noise.reshape(len(codes), -1),
        )
        return states.float().view(noise.shape), entropy.float().view(paths.shape)

    # Filtering

    def no_beliefs(self, batch: int = 1) -> Float[np.ndarray, "2 batch regime_moment lane"]:
        sizes = self.architecture
        return np.stack([no_belief(batch, sizes.shown_regimes, sizes.state)] * 2)

    @torch.no_grad()
    def scores(
        self,
        given: Observations,
        chain: Chain,
        potentials: RowPotentials,
        hold: Tensor | float = 0.0,
        beliefs: Sequence[Belief] | np.ndarray | None = None,
        keep: int = 0,
        history: bool = False,
    ) -> Scores:
        """The filter runs twice: with the linear steps, and with the networks read at its means.

        It goes on from `beliefs`, and leaves in them those after `keep` rows.
        """
        beliefs = self.no_beliefs(len(given.lengths)) if beliefs is None else beliefs
        rows = given.lengths.numpy(force=True), (~given.latent).numpy(force=True)

        def run(
            belief: Belief, constant: Tensor, before: Given, log_w: LogW | None
        ) -> tuple[Filtered, Steps]:
            matrix, offset, root = self._steps(before, given, drifts=log_w is not None)
            arrays = (*potentials[:2], constant + hold, matrix, offset, root @ root.mT)
            precision, shift, *rest = (each.numpy(force=True) for each in arrays)
            system = Potentials(precision, shift, rest[0]), Steps(*rest[1:]), chain
            weights = None if log_w is None else log_w.numpy(force=True)
            return filtered(
                *system, *rows, weights, belief, keep, history and log_w is not None
            ), system[1]

        is_under_way, last = beliefs[0].any(), believed_mean(beliefs[0], self.architecture.state)
        unknown = given.values.new_zeros(*given.latent.shape, self.architecture.state)
        first, _ = run(beliefs[0], potentials.constant, given_before(unknown, given.inputs), None)
        exact = torch.from_numpy(first.means).to(unknown.device)
        means = exact.float()
        before = given_before(means, given.inputs)
        before.view(-1, *given.latent.shape)[: last.shape[1], :, 0] = torch.from_numpy(last.T)
        # Each potential is raised or lowered to meet the emission, where the state is.
        at = exact[:, :, None]
        pull = (potentials.precision * at[..., None, :]).sum(4)
        constant = self.emitted(given, means) - (at * (potentials.shift - pull / 2)).sum(3)
        log_w = self._log_w(before, given.latent if is_under_way else ~_fresh(given))
        return Scores(*run(beliefs[1], constant, before, log_w), means, log_w, constant)

    def tilt(
        self, log_w: LogW, lengths: Int[np.ndarray, " batch"] | None, first: int = 0
    ) -> LogLik:
        """As the prior's, if w is learned."""
        if self.w and isinstance(self.prior, AgedPrior):
            return self.prior.tilt(log_w, lengths, first)
        return log_w.new_zeros(*log_w.shape[:2], 1)

    def chain(self, partial: bool) -> Chain:
        """For a run whose end is not known."""
        return self._chain(partial, self.scaling.usual_rows)

    @torch.no_grad()
    def _chain(self, partial: bool, rows: int) -> Chain:
        """Over the codes, without a least length. It only weighs the filter's Gaussians."""
        moves = self.prior._moves(rows, partial)
        members = np.eye(self.architecture.regimes)[self.prior.codes]
        switch = members.T @ (moves.switch + np.diag(moves.stay)) @ members
        first = np.exp(moves.log_first) @ members
        return Chain(first / first.sum(), switch / switch.sum(1, keepdims=True))

    def _steps(
        self, before: Given, given: Observations, drifts: bool
    ) -> tuple[Float[Tensor, "code state state"], Float[Tensor, "batch time code state"], Tensor]:
        """Each code's matrix, offsets and Cholesky factor. The MLP `drifts` the offsets."""
        (weights, root), size = self._tables(), self.architecture.state
        offset = weights[..., size:] @ before[size:]
        if drifts and self._residual:
            drift = self._residual.drift(before.clamp(-FARTHEST, FARTHEST))
            drift = drift if self.jumps else torch.cat([drift, drift])
            offset = offset + pad(drift, (0, 0, 0, 0, 0, len(offset) - len(drift)))
        offset = batch_first(offset, given.values).double().contiguous()
        return weights[..., :size].double().contiguous(), offset, root.double()

    @of_weights
    def _tables(self) -> tuple[Tensor, Tensor]:
        steps = self.linear_steps
        return torch.cat([it.weights() for it in steps]), torch.cat([it.root() for it in steps])

    def _log_w(self, before: Given, follows: Bool[Tensor, "batch time"]) -> LogW:
        """It is 0 at rows that follow none."""
        if not self.w:
            return before.new_zeros(*follows.shape, self.architecture.shown_regimes)
        log_w = _MOST_LOG_W * torch.tanh(self.w(before)[0] / _MOST_LOG_W)
        return batch_first(log_w, follows) * follows[..., None]

    # Simulating

    def _drawn_states(self, paths: Paths, rng: np.random.Generator) -> States:
        """Regimes that recur follow w. Those in an order keep their `paths`, which must finish."""
        (count, rows), sizes, runs = paths.shape, self.architecture, np.arange(len(paths))
        states, switch = (
            torch.randn(count, rows, sizes.state).to(self.temper),
            self.chain(False).switch,
        )
        _, jumps, firsts = self.linear_steps
        for row in range(rows):
            before = pad(states[:, row - 1], (0, 1), value=1).T
            if row and self.w and self.prior.recurs:
                log_w = self._log_w(before, torch.ones_like(states[:, :1, 0]))[:, 0]
                odds = switch[paths[:, row - 1]]
                odds[:, :: sizes.phases] *= log_w.exp().numpy(force=True)
                paths[:, row] = choose(odds, rng)
            regime, age = np.divmod(self.prior.codes[paths[:, row]], sizes.phases)
            noise = states[:, row]
            drawn = (
                self.transition.draw(states[:, :row], noise) if row else firsts.draw(before, noise)
            )
            if row and self.jumps:
                drawn[age == 0] = jumps.draw(before, noise)[age == 0]
            states[:, row] = drawn[runs, regime].clamp(-FARTHEST_DRAWN, FARTHEST_DRAWN)
        return states


def _fresh(given: Observations) -> Bool[Tensor, "batch time"]:
    """The rows whose state does not follow from the one before them in the batch."""
    return ~pad(given.latent[:, 1:], (1, 0))
