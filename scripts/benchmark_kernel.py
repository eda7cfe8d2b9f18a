"""Time `seamline.log_marginal`, value and gradient, beside other ways to compute the same thing.

    python scripts/benchmark_kernel.py [PART ...] [--figure FILE]

`peers`, `recurring` and `smoother` include dynamax if it is installed. The inputs are random.
"""

import argparse
import itertools
import math
import re
import statistics
import time
from collections import Counter
from importlib.util import find_spec

import numba
import numpy as np
import torch

import seamline
from seamline.chain import FreePrior, OrderedPrior, ordered
from seamline.chain.priors import CyclePrior, TimedPrior
from seamline.model.dynamics.tied.encoder import drawn_states
from seamline.model.dynamics.tied.smoother import Smoother

SHAPES = [(32, 1000, 8), (64, 2000, 16), (1, 100_000, 16), (1, 1000, 13)]
RECURRING_SHAPES = [(32, 1000, 8), (16, 2000, 48), (1, 100_000, 8), (1, 20_000, 48)]


def median_seconds(calls, rounds=10, burst=0.05):
    """Each call's median time. The calls take turns, so a busy moment hits them all alike."""
    times = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            call()
            deadline = time.perf_counter() + burst
            while (start := time.perf_counter()) < deadline:
                call()
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(each) for name, each in times.items()}


def with_gradient(function, *inputs):
    def call():
        value = function(*inputs)
        return value, torch.autograd.grad(value.sum(), inputs)[0]

    return call


def random_input(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0)).requires_grad_()


def log_placings(log_lik):
    _, rows, segments = log_lik.shape
    return math.log(math.comb(rows - 1, segments - 1))


def by_logcumsumexp(log_lik):
    """The quickest plain PyTorch we know for finite input: one cumulative sum a segment."""
    first, *later = log_lik.double().cumsum(1).unbind(2)
    mass = first
    for index, sums in enumerate(later):
        mass = sums[:, index + 1 :] + (mass[:, :-1] - sums[:, index:-1]).logcumsumexp(1)
    return mass[:, -1] - log_placings(log_lik)


def by_enumeration(log_lik):
    """The paper's naive sum: every placing, each scored over all its rows."""
    _, rows, segments = log_lik.shape
    cuts = torch.tensor(list(itertools.combinations(range(1, rows), segments - 1)))
    paths = (cuts[:, :, None] <= torch.arange(rows)).sum(1)
    return lambda values: values[0].T.gather(0, paths).sum(1).logsumexp(0) - log_placings(values)


def by_dynamax(log_lik, prior=None, switches=False):
    """Log-likelihood and smoothed probabilities, in JAX's float32.

    The HMM has the switches of a recurring `prior`, or else goes from left to right. JAX leaves out
    the expected counts of the `switches` unless they are returned.
    """
    import jax
    from dynamax.hidden_markov_model import hmm_smoother

    segments = log_lik.shape[2]
    transitions = np.eye(segments) + np.eye(segments, k=1)
    transitions = jax.numpy.asarray(transitions / transitions.sum(1, keepdims=True))
    initial = jax.numpy.eye(segments)[0]
    if prior:
        chain = prior.first_logits.softmax(0), prior.log_switch().exp().float()
        initial, transitions = (jax.numpy.asarray(each.detach().numpy()) for each in chain)

    def smooth(cells):
        posterior = hmm_smoother(initial, transitions, cells)
        counts = [posterior.trans_probs] if switches else []
        return posterior.marginal_loglik, posterior.smoothed_probs, *counts

    compiled, cells = jax.jit(jax.vmap(smooth)), jax.numpy.asarray(log_lik.detach().numpy())
    return lambda: jax.block_until_ready(compiled(cells))


def print_table(header, rows):
    for cells in header, ["---"] * len(header), *rows:
        print("| " + " | ".join(map(str, cells)) + " |")
    print()


def peers(_):
    table = []
    for shape in SHAPES:
        log_lik = random_input(*shape)
        calls = {
            "ours": with_gradient(seamline.log_marginal, log_lik),
            "plain": with_gradient(by_logcumsumexp, log_lik),
            "exp": log_lik.detach().exp,
        }
        torch.testing.assert_close(calls["ours"](), calls["plain"](), check_dtype=False)
        if find_spec("dynamax"):
            calls["dynamax"] = by_dynamax(log_lik)
        seconds = median_seconds(calls)
        ours = seconds["ours"]
        times = f"{ours * 1e3:.3f}", f"{ours * 1e9 / log_lik.numel():.2f}"
        gains = [
            f"{seconds[name] / ours:.1f}×" if name in seconds else "not installed"
            for name in ("plain", "dynamax")
        ]
        table.append([shape, *times, *gains, f"{ours / seconds['exp']:.1f}×"])
    gains = "faster than plain PyTorch", "faster than dynamax"
    print_table(["(batch, n, m)", "ms", "ns a cell", *gains, "slower than `exp`"], table)


def smoother(_):
    """Smoothed means and covariances of a linear Gaussian system, from its observations."""
    table = []
    for runs, rows, size in (32, 400, 2), (32, 400, 4), (1, 100_000, 2), (1, 100_000, 8):
        rng = np.random.default_rng(0)
        matrix = 0.95 * np.linalg.qr(rng.normal(size=(size, size)))[0]
        view, values = rng.normal(size=(size, size)), rng.normal(size=(runs, rows, size))
        calls = {"ours": by_smoother(matrix, view, values)}
        calls["gradient"] = drawn_with_gradient(matrix, view, values)
        if find_spec("dynamax"):
            calls["dynamax"] = by_lgssm_smoother(matrix, view, values)
            for ours, theirs in zip(calls["ours"](), calls["dynamax"](), strict=True):
                np.testing.assert_allclose(ours, np.reshape(theirs, ours.shape), atol=1e-3)
        seconds = median_seconds(calls)
        gains = [
            f"{seconds['dynamax'] / seconds[name]:.1f}×"
            if "dynamax" in seconds
            else "not installed"
            for name in ("ours", "gradient")
        ]
        table.append([(runs, rows, size), f"{seconds['ours'] * 1e9 / runs / rows:.0f}", *gains])
    header = "(batch, n, state)", "ns a row", "faster than dynamax", "a draw and its gradient"
    print_table(header, table)


def as_potentials(matrix, view, values):
    """The arguments of `Smoother.of`. All noises are standard, as is a run's first state."""
    shift, size = (values @ view).reshape(-1, len(view)), len(view)
    precision, codes = np.tile(view.T @ view, (len(shift), 1, 1)), np.zeros(len(shift), np.int64)
    codes[:: values.shape[1]] = 1
    tables = np.stack([matrix, 0 * matrix]), np.stack([np.eye(size)] * 2)
    return precision, shift, np.zeros_like(shift), *tables, codes


def by_smoother(*system):
    def smooth():
        found = Smoother.of(*as_potentials(*system))
        return found.mean, found.covariances()[0]

    return smooth


def drawn_with_gradient(*system):
    *given, codes = as_potentials(*system)
    leaves = [torch.from_numpy(each).requires_grad_() for each in given]
    noise = np.random.default_rng(0).normal(size=given[1].shape)

    def draw():
        states, entropy, _ = drawn_states(*leaves, codes, noise)
        return torch.autograd.grad(states.sum() + entropy.sum(), leaves)

    return draw


def by_lgssm_smoother(matrix, view, values):
    """In JAX's float32."""
    import jax
    from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params

    eye = np.eye(len(view))
    system = make_lgssm_params(*map(jax.numpy.asarray, (eye[0] * 0, eye, matrix, eye, view, eye)))

    def smooth(cells):
        posterior = lgssm_smoother(system, cells)
        return posterior.smoothed_means, posterior.smoothed_covariances

    compiled, cells = jax.jit(jax.vmap(smooth)), jax.numpy.asarray(values)
    return lambda: jax.block_until_ready(compiled(cells))


def recurring(_):
    """Every switch is possible. Seamline also gives the gradient in the switches."""
    table = []
    for shape in RECURRING_SHAPES:
        log_lik, calls = random_input(*shape), {}
        for min_length in (20, 1):
            prior = FreePrior(shape[2], min_length)
            calls[min_length] = with_gradient(
                lambda values, *_, prior=prior: prior.log_marginal(values),
                log_lik,
                *prior.parameters(),
            )
        if find_spec("dynamax"):
            calls["dynamax"] = by_dynamax(log_lik, prior, switches=True)
            calls["less"] = by_dynamax(log_lik, prior)
            for ours, theirs in zip(calls[1](), calls["less"](), strict=True):
                np.testing.assert_allclose(ours.detach(), theirs, rtol=1e-3, atol=1e-4)
        seconds = median_seconds(calls)
        costs = [f"{seconds[each] * 1e9 / log_lik.numel():.1f}" for each in (1, 20)]
        pairs = itertools.product(("dynamax", "less"), (1, 20))
        gains = [f"{seconds.get(peer, math.nan) / seconds[ours]:.1f}×" for peer, ours in pairs]
        table.append([shape, *costs, *gains])
    gains = "faster than dynamax", "minimum 20", "without its counts", "minimum 20"
    print_table(["(batch, n, m)", "ns", "minimum 20", *gains], table)


def partial(_):
    """A run with open ends over a whole one, both with a minimum length of 20 and a flat w."""
    table = []
    for shape in [*SHAPES, (16, 2000, 48)]:
        prior, row = OrderedPrior(shape[2], 20, learn_w=False), [shape]
        noise = random_input(*shape).detach()
        truth = torch.eye(shape[2])[torch.linspace(1, shape[2] - 1.001, shape[1]).long()]
        for values in noise + truth, noise, 0 * noise:
            calls = {
                open_ends: with_gradient(
                    lambda x, prior=prior, it=open_ends: prior.log_marginal(x, partial=it),
                    values.clone().requires_grad_(),
                )
                for open_ends in (False, True)
            }
            seconds = median_seconds(calls, rounds=4)
            row.append(f"{seconds[True] / seconds[False]:.1f}×")
        table.append(row)
    print_table(["(batch, n, m)", "regimes that differ", "noise", "all alike"], table)


def priors(_):
    table = []
    for shape in SHAPES:
        log_lik, regimes = random_input(*shape), shape[2]
        fixed = OrderedPrior(regimes, 20, learn_w=False)
        calls = {
            "no options": with_gradient(seamline.log_marginal, log_lik),
            "`log_w`": with_gradient(seamline.log_marginal, log_lik, random_input(shape[1])),
            "minimum 20": with_gradient(fixed.log_marginal, log_lik),
            "minimum 60": with_gradient(OrderedPrior(regimes, 60, False).log_marginal, log_lik),
            "minimum 20, learned w": with_gradient(OrderedPrior(regimes, 20).log_marginal, log_lik),
            "minimum 20, partial": with_gradient(
                lambda values, prior=fixed: prior.log_marginal(values, partial=True), log_lik
            ),
            "minimum 20, free order": with_gradient(FreePrior(regimes, 20).log_marginal, log_lik),
        }
        seconds = median_seconds(calls, rounds=4).values()
        table.append([shape, *(f"{each * 1e9 / log_lik.numel():.1f}" for each in seconds)])
    print_table(["ns a cell", *calls], table)


def phases(_):
    """Chains with phases have few possible switches, which the kernel alone visits."""
    chains = {
        "12 regimes": FreePrior(12),
        "48 regimes": FreePrior(48),
        "12 regimes of 4 phases": TimedPrior(48, phases=4),
        "12 regimes of 8 phases": TimedPrior(96, phases=8),
        "a cycle of 12, with 4 phases": CyclePrior(range(12), phases=4),
    }
    calls = {
        name: with_gradient(prior.log_marginal, random_input(16, 2000, prior.regimes))
        for name, prior in chains.items()
    }
    table = [
        [name, f"{seconds * 1e9 / (16 * 2000 * chains[name].regimes):.1f}"]
        for name, seconds in median_seconds(calls).items()
    ]
    print_table(["chain", "ns a state and row"], table)


def scaling(arguments):
    """The sizes of Figure 2 in Lim, Che, Lee and Yang (2020)."""
    panels = {
        "segments m, with n = 50": {m: (50, m) for m in range(1, 6)},
        "rows n, with m = 2": {n: (n, 2) for n in (200, 400, 600, 800)},
    }
    curves, table = {label: [] for label in panels}, []
    for label, sizes in panels.items():
        for rows, segments in sizes.values():
            log_lik = random_input(1, rows, segments).double()
            calls = {
                "naive enumeration": with_gradient(by_enumeration(log_lik), log_lik),
                "log_marginal": with_gradient(lambda x: seamline.log_marginal(x)[0], log_lik),
            }
            torch.testing.assert_close(*(call() for call in calls.values()))
            naive, ours = median_seconds(calls, rounds=4).values()
            curves[label].append((naive * 1e3, ours * 1e3))
            table.append([rows, segments, f"{naive * 1e3:.2f}", f"{ours * 1e3:.2f}"])
    print_table(["n", "m", "naive, ms", "`log_marginal`, ms"], table)
    if arguments.figure:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 3), layout="constrained")
        for axes, (label, sizes) in zip(figure.subplots(1, 2), panels.items(), strict=True):
            axes.loglog(list(sizes), curves[label], "o-", label=list(calls))
            axes.set_xticks(list(sizes), map(str, sizes))
            axes.set_xticks([], minor=True)
            axes.set(xlabel=label, ylabel="value and gradient, ms")
            axes.legend(frameon=False)
        figure.savefig(arguments.figure, dpi=110)


def vectors(_):
    """Count the x86 floating-point arithmetic in the kernels, by the registers it works on."""
    cells, rows, floats = numba.float32[:, ::1], numba.int64, numba.float64[::1]
    ends = numba.float64[:, ::1]
    kernels = {
        "forward": (ordered.forward_one, (cells, floats, numba.none, rows, rows, cells, floats)),
        "backward": (
            ordered._backward_one,
            (cells, ends, rows, rows, numba.float64, cells, floats),
        ),
    }
    table = []
    for name, (kernel, signature) in kernels.items():
        # Code that was loaded from the cache cannot be inspected.
        fresh = numba.jit(**kernel.targetoptions)(kernel.py_func)
        fresh.compile(signature)
        pattern = r"\tv?(?:add|sub|mul|div|max|fn?m(?:add|sub)\d+)([ps])d\t.*%([xyz]mm)\d+"
        found = re.findall(pattern, fresh.inspect_asm(signature))
        counts = Counter(register if packed == "p" else "scalar" for packed, register in found)
        table.append([name, *(counts[kind] for kind in ("zmm", "ymm", "xmm", "scalar"))])
    print_table(["sweep", "8 wide", "4 wide", "2 wide", "scalar"], table)


def main():
    every = peers, recurring, smoother, partial, priors, phases, scaling, vectors
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--figure", help="a file for the picture of `scaling`")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part named {unknown.pop()}; choose from {', '.join(parts)}")
    for name in arguments.parts or parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
