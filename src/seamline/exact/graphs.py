"""Guessing graphs of dependence from a scatter matrix, and making them decomposable."""

from collections import Counter

import numpy as np
from jaxtyping import Bool, Float

from seamline.errors import ignoring, import_extra

Graph = Bool[np.ndarray, "channel channel"]
Matrix = Float[np.ndarray, "channel channel"]
METHODS = ("shrinkage", "threshold", "lasso")


def guess_graph(scatter: Matrix, rows: int, method: str, threshold: float) -> Graph:
    """Join channels whose partial correlation passes `threshold`; for the lasso, its penalty."""
    channels = len(scatter)
    sizes = np.sqrt(np.diag(scatter))
    sizes[sizes == 0] = 1
    correlation = scatter / np.outer(sizes, sizes)
    np.fill_diagonal(correlation, 1)
    # The slightest shrinkage keeps the matrix invertible when channels copy each other.
    amount = 1e-6 if method == "threshold" else 0.01
    if method == "shrinkage":
        amount = max(amount, _shrinkage(correlation, rows))
    correlation = (1 - amount) * correlation + amount * np.eye(channels)
    if method == "lasso":
        joined = _lasso(correlation, threshold) != 0
    else:
        precision = np.linalg.inv(correlation)
        sizes = np.sqrt(np.diag(precision))
        joined = np.abs(precision) > threshold * (1 - amount) * np.outer(sizes, sizes)
    return decomposable(joined & joined.T & ~np.eye(channels, dtype=bool))


def _shrinkage(correlation: Matrix, rows: int) -> float:
    """Schäfer and Strimmer's intensity: the share of the correlations' size that is noise."""
    pairs = correlation[np.triu_indices(len(correlation), 1)]
    noise = np.sum((1 - pairs**2) ** 2) / max(rows - 1, 1)
    return float(min(noise / max(np.sum(pairs**2), 1e-12), 0.9))


def _lasso(correlation: Matrix, penalty: float) -> Matrix:
    if len(correlation) == 1:
        return correlation
    lasso = import_extra("sklearn.covariance", "graphs", "The graphical model").graphical_lasso
    # A guess that has not converged is still a guess: the evidence will judge it.
    with ignoring():
        try:
            return lasso(correlation, penalty, tol=1e-3, max_iter=30)[1]
        except FloatingPointError:
            return np.eye(len(correlation))


def decomposable(graph: Graph) -> Graph:
    """The graph, with edges added until every cycle of four or more has a chord."""
    networkx = import_extra("networkx", "graphs", "The graphical model")
    network = networkx.from_numpy_array(graph)
    if networkx.is_chordal(network):
        return graph
    # The bags of a tree decomposition are the cliques of a chordal graph, here with little fill.
    filled = graph.copy()
    for bag in networkx.approximation.treewidth_min_fill_in(network)[1]:
        filled[np.ix_(list(bag), list(bag))] = True
    np.fill_diagonal(filled, False)
    return filled


def factors(graph: Graph) -> dict[tuple[int, ...], int]:
    """The power of each set's marginal in the density: cliques count up, separators down."""
    powers: Counter[tuple[int, ...]] = Counter()
    placed = np.zeros(len(graph), dtype=bool)
    # In maximum-cardinality order, a channel's earlier neighbours form a clique, and the density
    # is the product of each channel given those. All but cliques and separators then cancel.
    for _ in graph:
        channel = int(np.argmax(np.where(placed, -1, graph[:, placed].sum(axis=1))))
        parents = np.flatnonzero(graph[channel] & placed).tolist()
        powers[tuple(sorted([*parents, channel]))] += 1
        powers[tuple(parents)] -= 1
        placed[channel] = True
    return {members: power for members, power in powers.items() if members and power}
