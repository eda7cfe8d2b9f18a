"""Calls a chain's kernels as training will, so that they are compiled. No PyTorch here."""

import sys

import numpy as np

from seamline.chain.lanes import WIDTH
from seamline.chain.sweep import Sweep


def rehearse(recurs: bool, wide: bool) -> None:
    states = WIDTH + 1 if wide else 2
    log_lik, lengths = np.zeros((1, 4 * states, states), np.float32), np.array([4 * states])
    for min_length in (1, 2) if recurs else (2,):
        sizes = lengths, np.array([min_length]), 1
        if recurs:
            sweep = Sweep.recurring(log_lik, np.zeros(states), np.zeros((states, states)), *sizes)
        else:
            sweep = Sweep.ordered(log_lik, None, np.zeros((1, states)), *sizes)
        sweep.expectations(np.ones(1))
    if recurs:
        sweep.best_path()


if __name__ == "__main__":
    rehearse(*(flag == "True" for flag in sys.argv[1:]))
