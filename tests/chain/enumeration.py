"""Answers by listing every path, written from the priors' definitions and from nothing else."""

import itertools
import math

import numpy as np
import torch


def durations(path):
    return [len(list(rows)) for _, rows in itertools.groupby(path)]


def changepoints(path):
    return [row for row in range(1, len(path)) if path[row] != path[row - 1]]


def placings(rows, first, last):
    for cuts in itertools.combinations(range(1, rows), last - first):
        yield tuple(first + sum(cut <= row for cut in cuts) for row in range(rows))


def ordered_paths(rows, regimes, log_w=None, min_length=1):
    """{path: log prior} of the closed ordered chain."""
    log_w = torch.zeros(rows, dtype=torch.float64) if log_w is None else log_w
    paths = [path for path in placings(rows, 0, regimes - 1) if min(durations(path)) >= min_length]
    weights = torch.stack([log_w[[cut - 1 for cut in changepoints(path)]].sum() for path in paths])
    return dict(zip(paths, weights.log_softmax(0), strict=True))


def partial_paths(rows, regimes, min_length):
    pairs = [
        [
            path
            for path in placings(rows, first, last)
            if all(length >= min_length for length in durations(path)[1:-1])
        ]
        for first, last in itertools.combinations_with_replacement(range(regimes), 2)
    ]
    pairs = [paths for paths in pairs if paths]
    return {
        path: torch.tensor(-math.log(len(pairs) * len(paths)), dtype=torch.float64)
        for paths in pairs
        for path in paths
    }


def free_paths(rows, log_first, log_switch, min_length, partial):
    found = {}
    for path in itertools.product(range(len(log_first)), repeat=rows):
        age, moves = min_length if partial else 1, []
        for row in range(1, rows):
            if age >= min_length and (partial or rows - row >= min_length):
                moves.append(row)
            elif path[row] != path[row - 1]:
                break
            age = age + 1 if path[row] == path[row - 1] else 1
        else:
            before, after = [path[row - 1] for row in moves], [path[row] for row in moves]
            found[path] = log_first[path[0]] + log_switch[before, after].sum()
    return found


class Enumerated:
    """The posterior of one series, given {path: log prior}."""

    def __init__(self, log_lik, log_priors):
        self.paths = np.array(list(log_priors))
        rows = self.paths.shape[1]
        cells = log_lik[torch.arange(rows), torch.from_numpy(self.paths)]
        joint = cells.sum(1) + torch.stack(list(log_priors.values()))
        self.log_marginal = joint.logsumexp(0)
        self.probs = joint.detach().softmax(0).numpy()
        self.regime_probs = np.tensordot(self.probs, np.eye(log_lik.shape[1])[self.paths], 1)
        self.change_probs = self.probs @ (np.diff(self.paths, prepend=self.paths[:, :1]) != 0)

    def prob(self, path):
        return self.probs[(self.paths == path).all(1)].sum()
