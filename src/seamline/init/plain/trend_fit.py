"""The closed-form fit that the emission `trends` takes over, for any initial segmentation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.exact.clock import Clock
from seamline.exact.scale import Channel, resolution_of
from seamline.init.blocks.regression import LEAST_NOISE
from seamline.init.initialiser import GAUSSIAN_DOF, ChannelKind, Paths, Problem
from seamline.model.covariates import Covariates
from seamline.model.start import MOST_ATOMS, TrendFit

_ROUNDS = 12
_NEVER = -30.0


def covariates_for(problem: Problem, kinds: Sequence[ChannelKind]) -> Covariates:
    series, clock = problem.series, Clock.of(problem.series[0])
    seasons = tuple(tuple(kind.season) for kind in kinds)
    return replace(
        Covariates.of_inputs(series),
        span=float(np.median([np.ptp(clock(run)) + 1 for run in series])),
        seasons=seasons if any(kind.season.frequencies for kind in kinds) else (),
        clock=(clock.unit, clock.step),
        dated=len(series) == 1 and clock.unit != "rows",
    )


def fit_trends(
    problem: Problem, paths: Paths, regimes: int, kinds: Sequence[ChannelKind]
) -> tuple[TrendFit, Float[np.ndarray, "row channel"]]:
    """Also the innovations of all runs' rows, which are 0 where a cell is missing."""
    covariates = covariates_for(problem, kinds)
    table = np.concatenate([covariates(run) for run in problem.series])
    values = np.concatenate([run.values.numpy() for run in problem.runs]).astype(np.float64)
    seen = np.concatenate([run.seen.numpy() for run in problem.runs])
    values[~seen | np.isnan(table).any(axis=1, keepdims=True)] = np.nan
    table = np.nan_to_num(table)
    path = np.concatenate(paths)
    firsts = np.concatenate([np.diff(each, prepend=-1) != 0 for each in paths])
    rows = _Rows(firsts, [np.flatnonzero(path == regime) for regime in range(regimes)])
    fits = []
    for at, (channel, kind) in enumerate(zip(values.T, kinds, strict=True)):
        season = table[:, covariates.shared + at] if covariates.seasons else np.zeros(len(table))
        basis = np.column_stack([np.ones(len(table)), table[:, : covariates.shared], season])
        basis[:, -2] *= problem.has_slopes
        fits.append(_of_channel(channel, basis, rows, kind))
    each, innovations = zip(*fits, strict=True)
    places = {"coefficients": 1, "scale": 1, "log_shares": 1, "ends": 2, "end_scale": 2}
    stacked = {key: np.stack([own[key] for own in each], places.get(key, 0)) for key in each[0]}
    return TrendFit(**stacked), np.column_stack(innovations)


class _Rows(NamedTuple):
    #: Whether each row begins a segment, and the rows of each regime.
    firsts: Bool[np.ndarray, " row"]
    members: list[Int[np.ndarray, " member"]]


def _of_channel(
    channel: Channel, basis: Float[np.ndarray, "row basis"], rows: _Rows, kind: ChannelKind
) -> tuple[dict[str, np.ndarray], Channel]:
    """The channel's share of each field of a `TrendFit`, and its innovations."""
    seen, rho = ~np.isnan(channel), kind.correlation
    resolution = resolution_of(channel[seen])
    atoms, codes = _atoms(channel) if kind.discrete else (np.empty(0), np.full(len(channel), -1))
    counts = np.array(
        [np.bincount(codes[own[seen[own]]] % (MOST_ATOMS + 1), minlength=MOST_ATOMS + 1)
         for own in rows.members]
    )  # fmt: skip
    # Each regime is lent one row of the whole, and a trace of values that are no atom.
    shares = counts + counts.sum(0) / max(counts.sum(), 1) + 0.01 * np.eye(MOST_ATOMS + 1)[-1]

    usable, table = seen & (codes < 0), np.column_stack([basis, np.nan_to_num(channel)])
    follows = (np.roll(usable, 1) & ~rows.firsts)[:, None]
    white = np.where(follows, table - rho * np.roll(table, 1, 0), table * np.sqrt(1 - rho**2))
    floor = max(resolution**2 / 12, LEAST_NOISE)
    coefficients, squares, sizes = np.zeros((len(counts), basis.shape[1])), [], []
    usual = float(table[usable, -1].mean()) if usable.any() else 0.0
    innovations = np.where(seen & ~usable, table[:, -1], 0)
    for regime, members in enumerate(rows.members):
        own = members[usable[members]]
        coefficients[regime], square = _regressed(white[own], usual, kind.dof, floor)
        squares.append(square * len(own))
        sizes.append(max(len(own) - int(np.count_nonzero(coefficients[regime])), 0))
        if kind.discrete:
            own = members[seen[members]]
            innovations[own] = channel[own] - channel[own].sum() / max(len(own), 1)
        else:
            innovations[own] = white[own] @ np.append(-coefficients[regime], 1)
    # A brief regime's noise is mostly that of the others.
    pooled = sum(squares) / sum(sizes) if sum(sizes) else 1.0 * kind.discrete
    variance = (np.array(squares) + 2 * pooled) / (np.array(sizes) + 2) + floor

    ends = np.zeros((2, 2, len(counts)))
    for side, marks in enumerate([rows.firsts, np.roll(rows.firsts, -1)]):
        for regime, members in enumerate(rows.members):
            if len(own := members[(marks & usable)[members]] if rho else []):
                left = channel[own] - basis[own] @ coefficients[regime]
                ends[:, side, regime] = left.mean(), left.var()
    fields = {
        "coefficients": coefficients,
        "scale": np.sqrt(variance),
        "ends": ends[0],
        "end_scale": np.sqrt(ends[1] + variance),
        "log_shares": np.log(shares + np.exp(_NEVER)),
        "atoms": np.resize(atoms, MOST_ATOMS),
        "tolerance": np.array(max(resolution / 4, 1e-6) * bool(len(atoms))),
        "dof": np.array(kind.dof),
        "correlation": np.array(rho),
        "weight": np.array(kind.weight),
    }
    return fields, innovations


def _atoms(channel: Channel) -> tuple[Float[np.ndarray, " atom"], Int[np.ndarray, " row"]]:
    """The commonest of the tied values, and each row's place among them, or -1."""
    levels, counts = np.unique(channel[~np.isnan(channel)], return_counts=True)
    common = np.argsort(-counts, kind="stable")[:MOST_ATOMS]
    atoms = levels[common[counts[common] * MOST_ATOMS >= counts.sum()]]
    codes = np.full(len(channel), -1)
    for code, atom in enumerate(atoms):
        codes[channel == atom] = code
    return atoms, codes


def _regressed(
    table: Float[np.ndarray, "row basis_and_value"], usual: float, dof: float, floor: float
) -> tuple[Float[np.ndarray, " basis"], float]:
    """Coefficients and squared scale under Student's t, by EM; with a slope if BIC is for one.

    The basis ends with the time and the season.
    """
    prior = np.zeros(table.shape[1] - 1)
    prior[0], prior[-1] = usual, table[:, -2].any()
    if not (count := len(table)):
        return prior, 0.0
    target, fits = table[:, -1] - table[:, :-1] @ prior, []
    for sloped in (False, True)[: 1 + (count > 4 and table[:, -3].any())]:
        basis, trust = table[:, :-1].copy(), np.ones(count)
        basis[:, -2] *= sloped
        for _ in range(_ROUNDS if dof < GAUSSIAN_DOF else 1):
            weighted = basis.T * trust
            gram = weighted @ basis
            change = np.linalg.solve(gram + 1e-12 * count * np.eye(len(gram)), weighted @ target)
            errors = (target - basis @ change) ** 2
            square = float(trust @ errors / trust.sum())
            trust = (dof + 1) / (dof + errors / (square + floor))
        misfit = count * np.log(square + floor) - (dof + 1) * np.log(trust).sum()
        fits.append((misfit + sloped * np.log(count), sloped, prior + change, square))
    return min(fits, key=lambda fit: fit[:2])[2:]
