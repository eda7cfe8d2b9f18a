"""The hidden state under one regime, at each size that the data may call for.

A state is seen either linearly, which EM fits and each regime may do in its own way, or through
networks that all regimes share. Those must come first: otherwise regimes share out a curved view.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import chain

import numpy as np
import torch
from jaxtyping import Float

from seamline.init.latent.chains import ONE
from seamline.init.latent.em import States, System
from seamline.init.latent.embedding import embedded, potentials_of
from seamline.init.latent.pieces import Pieces
from seamline.model.dynamics.tied.network import Tied

_SIZES = (1, 2, 3, 4, 6, 8)
# A further dimension must gain so many nats a row, and this share of what the state gains at all.
_PRICE, _PRICE_SHARE = 0.01, 0.01
# One regime needs spare dimensions to stand in for several. So a dimension that gains less than
# this share is tried only where that is cheap: in a linear view, up to a small size.
_NEEDED_SHARE, _SMALL = 0.1, 4
_MOST_COMPONENTS, _MOST_LAGS, _LAGGED_SIZE = 8, 12, 32
_ROUNDS = 12
# What is left of the states, where the regimes get the first say.
_FAINT = 0.1


@dataclass(frozen=True, eq=False)
class Space:
    """One regime's fit to the pieces that are not held out."""

    pieces: Pieces
    system: System
    #: The trained encoder and emission, if the pieces have its potentials.
    network: Tied | None = None
    #: Whether the regimes get the first say. A slow state would otherwise take over their levels.
    is_faint: bool = False

    @property
    def size(self) -> int:
        return self.system.state

    def states(self, pieces: Pieces) -> States:
        return self.system.inferred(pieces, np.random.default_rng(0))[0]

    def first_states(self, pieces: Pieces) -> States:
        found = self.states(pieces)
        if not self.is_faint:
            return found
        doubt = np.broadcast_to(np.eye(self.size), found.own.shape)
        return States(_FAINT * found.mean, doubt, 0 * doubt)

    @cached_property
    def score(self) -> float:
        return self.score_of(self.system)

    def score_of(self, system: System) -> float:
        """In nats a row: held out or, with too few pieces, less Schwarz's penalty."""
        pieces = self.pieces.held_out or self.pieces
        return system.filtered(pieces).evidence.sum() / pieces.lengths.sum() - self.penalty(system)

    def penalty(self, system: System) -> float:
        if self.pieces.held_out:
            return 0.0
        rows = self.pieces.lengths.sum()
        count = system.shape.regimes * (system.steps[0].size + self.size * (self.size + 1) / 2)
        count += sum(each.size for each in system.views or ())
        return count * np.log(rows) / 2 / rows


@dataclass(frozen=True)
class Spaces:
    """Those that are worth dividing, and the nats a row that a further dimension must gain."""

    kept: list[Space]
    price: float
    #: The best score of any, which regimes must beat.
    one_regime: float


def spaces(
    pieces: Pieces,
    state: int | None,
    is_raw: bool,
    network_of: Callable[[System], Tied],
    rng: np.random.Generator,
) -> Spaces:
    """Of `state` dimensions, if that is given. Raw values have no linear view."""
    sizes = (state,) if state else _SIZES
    guess = predictive_states(pieces, max(sizes))
    linear = cache(lambda size: linear_space(pieces, guess[..., :size], rng))
    # The cells are standardised, so this is their score without a state.
    white = -pieces.seen.sum() / pieces.lengths.sum() * (1 + np.log(2 * np.pi)) / 2

    def price(space: Space) -> float:
        return _PRICE + _PRICE_SHARE * max(space.score - white, 0)

    def needed(space: Space) -> float:
        return _PRICE + _NEEDED_SHARE * max(space.score - white, 0)

    def enough(fitted: list[Space]) -> Space:
        return next(it for it in fitted if it.score >= fitted[-1].score - needed(fitted[-1]))

    fitted = small = _grown(map(linear, [it for it in sizes if it <= _SMALL] or sizes), price)
    # Rhythms that differ cancel out under one regime, which then has no use for a plane.
    plane, kept = linear(state or 2), []
    if is_raw or (pieces.held_out and pieces.values.shape[2] > 1):
        least = min(enough(small).size, plane.size)
        curved = (_curved(linear(size), network_of, rng) for size in sizes if size >= least)
        first = next(curved)
        if is_raw or first.score > linear(least).score + price(first):
            grown = _grown(chain([first], curved), needed)
            kept, fitted = [grown[-1], first], grown + small * (not is_raw)
    if not kept:
        fitted = _grown(map(linear, sizes), price)
        kept = [enough(fitted), plane]
    kept += [] if is_raw else [small[-1], replace(small[0], is_faint=True)]
    return Spaces(list(dict.fromkeys(kept)), price(kept[0]), max(each.score for each in fitted))


def _grown(fitted: Iterator[Space], price: Callable[[Space], float]) -> list[Space]:
    """Larger and larger states, for as long as they pay."""
    found = [next(fitted)]
    for space in fitted:
        if space.score < found[-1].score + price(space) * (space.size - found[-1].size):
            break
        found.append(space)
    return found


def linear_space(
    pieces: Pieces, guess: Float[np.ndarray, "piece time state"], rng: np.random.Generator
) -> Space:
    learned = pieces.learned
    guess = guess[pieces.is_learned]
    doubt = np.broadcast_to(1e-3 * np.eye(guess.shape[2]), (*guess.shape, guess.shape[2]))
    system = System.first(ONE, learned, States(guess, doubt, 0 * doubt), 0 * learned.rows)
    return Space(pieces, system.improved(learned, _ROUNDS, rng))


def _curved(linear: Space, network_of: Callable[[System], Tied], rng: np.random.Generator) -> Space:
    with torch.enable_grad():
        network = embedded(network_of(linear.system), linear.pieces.learned, rng)
    pieces = linear.pieces.under(potentials_of(network, linear.pieces))
    system = replace(linear.system, views=None)
    return Space(pieces, system.improved(pieces.learned, _ROUNDS // 2, rng), network)


def predictive_states(pieces: Pieces, most: int) -> Float[np.ndarray, "piece time state"]:
    """What the rows so far say of those to come, by canonical correlation; the best first."""
    effects = np.linalg.lstsq(pieces.known[pieces.inside], pieces.values[pieces.inside])[0]
    values = (pieces.values - pieces.known @ effects) * pieces.seen
    cells = values[pieces.inside]
    count = min(cells.shape[1], max(_MOST_COMPONENTS, most))
    components = values @ np.linalg.eigh(cells.T @ cells)[1][:, -count:]
    lags = max(min(_MOST_LAGS, _LAGGED_SIZE // count, len(cells) // 20 // count), -(-most // count))
    padded, time = np.pad(components, ((0, 0), (lags, lags), (0, 0)), "edge"), len(components[0])

    def whitened(firsts: range) -> Float[np.ndarray, "piece time lagged"]:
        lagged = np.concatenate([padded[:, first : first + time] for first in firsts], 2)
        square = (own := lagged[pieces.inside]).T @ own / len(own) + 1e-4 * np.eye(own.shape[1])
        return lagged @ np.linalg.inv(np.linalg.cholesky(square)).T

    past, future = whitened(range(1, lags + 1)), whitened(range(lags + 1, 2 * lags + 1))
    return past @ np.linalg.svd(past[pieces.inside].T @ future[pieces.inside])[0][:, :most]
