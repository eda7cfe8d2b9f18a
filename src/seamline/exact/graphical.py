"""Gaussian graphical segments, averaged over candidate decomposable graphs."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from seamline.checks import check_choice, check_whole
from seamline.errors import SeamlineError
from seamline.evidence.gaussian import eliminate
from seamline.exact.context import Context
from seamline.exact.filter import quick_changepoints
from seamline.exact.graphs import METHODS, Graph, decomposable, factors, guess_graph
from seamline.exact.lengths import Lengths
from seamline.exact.model import (
    Bounds,
    Estimate,
    Evidence,
    Prior,
    Rows,
    Stats,
    Values,
    check_numbers,
)
from seamline.exact.multivariate import FullCovariance, Square, add_row
from seamline.jit import kernel

_ROUNDS = 5
# Default thresholds, in standard errors of a correlation. A window gets the first; a segment gets
# them all, so that the evidence decides how sparse its graph is.
_STANDARD_ERRORS = (2.5, 3.0, 3.5, 4.5, 2.0)


class _Factors(NamedTuple):
    """Every clique and separator of any candidate, once, and each candidate's use of them.

    Set s is members[set_ends[s]:set_ends[s + 1]]. Graph g is the product of the marginals of
    sets[k] to the powers[k], for k in graph_ends[g]:graph_ends[g + 1].
    """

    members: Int[np.ndarray, " member"]
    set_ends: Int[np.ndarray, " set"]
    sets: Int[np.ndarray, " use"]
    powers: Int[np.ndarray, " use"]
    graph_ends: Int[np.ndarray, " graph"]
    log_priors: Float[np.ndarray, " graph"]


@dataclass(frozen=True, kw_only=True)
class Graphical(FullCovariance):
    """`FullCovariance` with Σ ~ hyper-inverse Wishart(nu, diag(gamma)) on one of `graphs`.

    Unless adjacency matrices are given, up to `candidates` are guessed by `method` from sliding
    windows, then again from the segments that they lead to, until those stop moving. Among
    them, the prior is that of independent edges which give a channel one neighbour on average.
    """

    #: Your own adjacency matrices, in place of guesses.
    graphs: Prior = field(default=None, repr=False)
    #: How graphs are guessed: `shrinkage` and `threshold` cut partial correlations, and `lasso` is
    #: the graphical lasso.
    method: str = "shrinkage"
    #: The cut, or the lasso's penalty. If unset, several are tried, from 2 to 4.5 standard errors.
    threshold: Prior = None
    #: The most graphs to average over.
    candidates: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, METHODS)
        check_numbers(self, "threshold")
        check_whole("candidates", self.candidates, 2)

    def follows_data(self) -> bool:
        priors = self.gamma, self.delta2, self.mean, self.unit, self.persistence, self.graphs
        return any(prior is None for prior in priors)

    def with_priors(self, values: Values, lengths: Lengths, context: Context | None = None) -> Self:
        model = super().with_priors(values, lengths)
        if self.graphs is not None:
            return replace(model, graphs=_checked(self.graphs, values.shape[1]))
        rows = model.features(values)[0]
        model = model._with_commonest(model._window_guesses(rows))
        tried: list[list[int]] = []
        while (
            len(tried) < _ROUNDS
            and (found := quick_changepoints(model, rows, lengths)) not in tried
        ):
            tried.append(found)
            model = model._with_commonest(model._segment_guesses(np.split(rows, found)))
        return model

    def _guess(self, rows: Rows, standard_errors: float) -> Graph:
        count, _, scatter = self._regress(rows)
        threshold = self.threshold or standard_errors / math.sqrt(max(count, 1))
        return guess_graph(scatter, count, self.method, threshold)

    def _window_guesses(self, rows: Rows) -> list[Graph]:
        width = max(len(rows) // 5, min(len(rows), 20))
        firsts = np.linspace(0, len(rows) - width, 41).astype(np.int64)
        # In strides, so that among equally common graphs the chosen ones span the series.
        firsts = firsts[np.argsort(np.arange(len(firsts)) % 4, kind="stable")]
        return [self._guess(rows[first : first + width], _STANDARD_ERRORS[0]) for first in firsts]

    def _segment_guesses(self, segments: list[Rows]) -> list[Graph]:
        """Each segment's fresh guesses and best graph so far; every segment's best comes first."""
        ranked = []
        for rows in sorted(segments, key=len, reverse=True)[: self.candidates]:
            guesses = [self._guess(rows, errors) for errors in _STANDARD_ERRORS]
            guesses.append(self.graphs[np.argmax(self._graph_probs(rows))])
            probs = replace(self, graphs=np.array(guesses))._graph_probs(rows)
            ranked.append([guesses[index] for index in np.argsort(-probs, kind="stable")])
        ordered = (graph for rank in zip(*ranked, strict=True) for graph in rank)
        return list({graph.tobytes(): graph for graph in ordered}.values())

    def _with_commonest(self, guesses: list[Graph]) -> Self:
        empty = np.zeros_like(guesses[0])
        tally = Counter(graph.tobytes() for graph in guesses if graph.any())
        chosen = [
            np.frombuffer(key, bool).reshape(empty.shape)
            for key, _ in tally.most_common(self.candidates - 1)
        ]
        return replace(self, graphs=np.array([empty, *chosen]))

    @cached_property
    def _factors(self) -> _Factors:
        uses = [factors(graph) for graph in self.graphs]
        index = {members: k for k, members in enumerate(sorted(set().union(*uses)))}
        # Without a price on edges, those that chance put into a guess would be confirmed by it.
        log_priors = -math.log(max(len(self.mean) - 2, 1)) * self.graphs.sum(axis=(1, 2)) / 2
        return _Factors(
            np.concatenate(list(index)),
            np.cumsum([0, *map(len, index)]),
            np.array([index[members] for use in uses for members in use]),
            np.array([power for use in uses for power in use.values()]),
            np.cumsum([0, *map(len, uses)]),
            log_priors - np.logaddexp.reduce(log_priors),
        )

    def grow(self, stats: Stats, first: Bounds, last: Bounds, rows: Rows) -> Evidence:
        evidence = np.empty(np.sum(last - first))
        _grow(
            stats, first, last, rows, self._tick, self._precisions, float(self.nu),
            len(self.mean), self._factors, -0.5 * np.log(self.gamma * np.pi).sum(), evidence,
        )  # fmt: skip
        return evidence

    def _graph_probs(self, rows: Rows) -> Float[np.ndarray, " graph"]:
        count, _, scatter = self._regress(rows)
        terms = _graph_terms(
            scatter + np.eye(len(scatter)), 0, float(count), float(self.nu), self._factors
        )
        probs = np.exp(terms - terms.max())
        return probs / probs.sum()

    def estimate(self, rows: Rows) -> Estimate:
        estimate, probs = super().estimate(rows), self._graph_probs(rows)
        estimate.graph = self.graphs[np.argmax(probs)].copy()
        estimate.edge_probs = np.minimum(np.tensordot(probs, self.graphs, 1), 1)
        # Match the free estimate on the cliques, and obey the graph elsewhere.
        free = estimate.parameters["covariance"]
        precision = np.zeros_like(free)
        for members, power in factors(estimate.graph).items():
            block = np.ix_(members, members)
            precision[block] += power * np.linalg.inv(free[block])
        estimate.parameters["covariance"] = np.linalg.inv(precision)
        return estimate


def _checked(graphs: list[Graph], channels: int) -> Graph:
    if not len(graphs) or any(np.shape(graph) != (channels, channels) for graph in graphs):
        raise SeamlineError(
            f"graphs must be a list of {channels} by {channels} adjacency matrices."
        )
    joined = np.asarray(graphs, dtype=bool) & ~np.eye(channels, dtype=bool)
    return np.array([decomposable(graph | graph.T) for graph in joined])


@kernel
def _graph_terms(
    scatter: Square, offset: int, count: float, nu: float, factors: _Factors
) -> Float[np.ndarray, " graph"]:
    """Each graph's log posterior but for shared terms, from the lower triangle past `offset`."""
    channels = len(scatter) - offset
    gammas, lower = np.zeros(channels + 1), np.empty((channels, channels))
    marginals, known = np.empty(len(factors.set_ends) - 1), 0
    for index in range(len(marginals)):
        begin = factors.set_ends[index]
        size = factors.set_ends[index + 1] - begin
        while known < size:
            gain = math.lgamma((nu + count + known) / 2) - math.lgamma((nu + known) / 2)
            gammas[known + 1] = gammas[known] + gain
            known += 1
        # A Cholesky factor written out, since most sets are too small to pay for a call.
        log_det, product = 0.0, 1.0
        for line in range(size):
            for column in range(line + 1):
                value = scatter[
                    offset + factors.members[begin + line], offset + factors.members[begin + column]
                ]
                for k in range(column):
                    value -= lower[line, k] * lower[column, k]
                if column < line:
                    lower[line, column] = value * lower[column, column]
                else:
                    # The prior adds the identity, so only rounding can take a pivot under 1.
                    lower[line, line] = 1 / math.sqrt(max(value, 1.0))
                    product *= max(value, 1.0)
            if product > 1e200 or line == size - 1:
                log_det, product = log_det + math.log(product), 1.0
        marginals[index] = gammas[size] - (nu + count + size - 1) / 2 * log_det
    terms = factors.log_priors.copy()
    for graph in range(len(terms)):
        for use in range(factors.graph_ends[graph], factors.graph_ends[graph + 1]):
            terms[graph] += factors.powers[use] * marginals[factors.sets[use]]
    return terms


@kernel
def _grow(
    stats: Stats,
    first: Bounds,
    last: Bounds,
    rows: Rows,
    tick: float,
    precisions: Float[np.ndarray, " basis"],
    nu: float,
    channels: int,
    factors: _Factors,
    per_row: float,
    evidence: Evidence,
) -> None:
    basis, size, at = len(precisions), len(precisions) + channels, 0
    entry, work = np.empty(size), np.empty((size, size))
    log_prior_det = 0.0
    for precision in precisions:
        log_prior_det += math.log(precision)
    for segment in range(len(stats)):
        for row in range(first[segment], last[segment]):
            gram = add_row(stats[segment], rows[row], tick, entry)
            for line in range(size):
                for column in range(line + 1):
                    work[line, column] = gram[line, column]
                work[line, line] += precisions[line] if line < basis else 1.0
            count = stats[segment, 0]
            shared = count * per_row + channels / 2 * (
                log_prior_det - eliminate(work, 0, basis, precisions)
            )
            terms = _graph_terms(work, basis, count, nu, factors)
            peak, total = -np.inf, 0.0
            for term in terms:
                peak = max(peak, term)
            for term in terms:
                total += math.exp(term - peak)
            evidence[at] = shared + peak + math.log(total)
            at += 1
