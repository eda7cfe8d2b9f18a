"""Check the samplers against exact posteriors, and time NUTS against NumPyro's.

    python scripts/benchmark_mcmc.py coal|chen|synthetic|numpyro
    python scripts/benchmark_mcmc.py well-log DATA_FOLDER

`well-log` reads DATA_FOLDER/well_log.txt. `numpyro` needs jax and numpyro.
"""

import argparse
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import gammaln, logsumexp, softmax

from seamline import mcmc
from seamline.data import coal

SAMPLERS = ("nuts", "gibbs", "metropolis")
# Chen (2021), Figures 8 to 12: the segments' means and their ends.
CHEN = [
    ([2, 4], [25, 50]),
    ([2, 4], [10_000, 20_000]),
    ([4, 6, 2], [30, 60, 100]),
    ([4, 6, 2, 4], [25, 50, 75, 100]),
    ([4, 6, 2, 4], [15, 30, 45, 60]),
]
# Lim, Che, Lee and Yang (2020), section 4.
MEANS, SCALES = np.array([10.0, 2, 10, 2, 10, 2]), np.array([1.8, 1.1, 1.7, 1.5, 1.2, 1.3])
SYNTHETIC_PRIOR = {"mean": (5, 10), "scale": (0, 2)}
WELL_LOG_PRIOR = {"mean": (120_000, 20_000), "scale": (8.5, 0.5)}


def timed(*arguments, **settings):
    began = time.perf_counter()
    data = mcmc.sample(*arguments, **settings)
    return data, time.perf_counter() - began


def compile_kernels():
    for sampler in SAMPLERS:
        mcmc.sample(synthetic_series(0), 2, sampler=sampler, draws=10, tune=10)


def print_row(*cells):
    print("| " + " | ".join(str(cell) for cell in cells) + " |", flush=True)


def print_header(*cells):
    print_row(*cells)
    print("|" + "---|" * len(cells))


def exact_changepoints(log_evidence, rows, segments):
    """P(changepoint k = row) as (segments - 1, rows), from `log_evidence(starts, ends)`."""
    inner = np.arange(1, rows)
    before, after = [log_evidence(0, inner)], [log_evidence(inner, rows)]
    if segments > 2:
        between = np.full((rows - 1, rows - 1), -np.inf)
        for start in inner[:-1]:
            between[start - 1, start:] = log_evidence(start, inner[start:])
        for _ in range(segments - 2):
            before.append(logsumexp(before[-1][:, None] + between, axis=0))
            after.insert(0, logsumexp(between + after[0], axis=1))
    return np.pad(softmax(np.add(before, after), axis=1), [(0, 0), (1, 0)])


def gaussian_evidence(values, mean_prior, log_scales, log_weights):
    """A segment's evidence: the mean in closed form, the scale summed over a weighted grid."""
    centred = values - mean_prior[0]
    sums, squares = (np.append(0, np.cumsum(centred**power))[:, None] for power in (1, 2))
    noise = np.exp(2 * log_scales)

    def log_evidence(starts, ends):
        count, total = (ends - starts)[:, None], sums[ends] - sums[starts]
        spread = noise + count * mean_prior[1] ** 2
        misfit = (squares[ends] - squares[starts] - total**2 / count) / noise
        misfit += total**2 / count / spread
        terms = -(count - 1) * log_scales - (np.log(spread) + misfit) / 2
        return logsumexp(terms + log_weights, axis=1)

    return log_evidence


def wasserstein(data, exact):
    """The distance in rows between the draws and the exact marginal, averaged over changepoints."""
    draws = data.posterior["changepoints"].values.reshape(-1, len(exact)).T
    shares = np.array([np.bincount(each, minlength=exact.shape[1]) / len(each) for each in draws])
    return np.abs(np.cumsum(shares - exact, axis=1)).sum(axis=1).mean()


def run_coal(options):
    counts = coal().values[:, 0]
    rows, late = len(counts), np.arange(1, len(counts))
    shapes = 1 + np.stack([counts.cumsum()[:-1], counts.sum() - counts.cumsum()[:-1]])
    rates = 1 + np.stack([late, rows - late])
    probs = softmax((gammaln(shapes) - shapes * np.log(rates)).sum(axis=0))
    print_header("", "early rate", "late rate", "first late year", "mode", "its probability")
    means = [f"{rate:.3f}" for rate in shapes / rates @ probs] + [f"{1851 + late @ probs:.2f}"]
    print_row("exact", *means, 1851 + late[probs.argmax()], f"{probs.max():.4f}")
    for sampler in SAMPLERS:
        result = mcmc.to_segmentation(mcmc.sample(counts, 2, "poisson", sampler))
        mean, error = result.diagnostics["mean"], result.diagnostics["mcse_mean"]
        print_row(
            sampler,
            *(f"{mean[name]:.3f} ± {error[name]:.3f}" for name in ("rate[0]", "rate[1]")),
            f"{1851 + mean['changepoints[0]']:.2f} ± {error['changepoints[0]']:.2f}",
            1851 + result.change_probs.argmax(),
            f"{result.change_probs.max():.4f}",
        )


def run_chen(options):
    print_header("rows", "segments", "sampler", "seconds", "Wasserstein", "ESS", "MCSE", "R-hat")
    for index, (means, ends) in enumerate(CHEN):
        values = np.random.default_rng(index).normal(np.repeat(means, np.diff(ends, prepend=0)))
        prior = (np.mean(means), 1)
        evidence = gaussian_evidence(values, prior, np.zeros(1), np.zeros(1))
        exact = exact_changepoints(evidence, len(values), len(means))
        for sampler in SAMPLERS:
            settings = {"sampler": sampler, "scale": 1, "prior": {"mean": prior}, "tune": 50}
            # Time is nearly affine in the number of draws: close in on the budget by secants.
            overhead = timed(values, len(means), draws=4, **settings)[1]
            draws = 200
            for _ in range(5):
                data, seconds = timed(values, len(means), draws=draws, **settings)
                if abs(seconds / options.seconds - 1) < 0.1:
                    break
                rate = (draws - 4) / max(seconds - overhead, 1e-3)
                draws = max(10, min(int(rate * (options.seconds - overhead)), 30 * draws))
            table = mcmc.to_segmentation(data).diagnostics.filter(like="changepoints", axis=0)
            print_row(
                *(len(values), len(means), sampler, f"{seconds:.1f}"),
                *(f"{wasserstein(data, exact):.4f}", f"{table.ess_bulk.min():,.0f}"),
                *(f"{table.mcse_mean.max():.4f}", f"{table.r_hat.max():.3f}"),
            )


def synthetic_series(seed):
    return np.random.default_rng(seed).normal(MEANS.repeat(50), SCALES.repeat(50))


def convergence(data, seconds):
    result = mcmc.to_segmentation(data)
    worst = f"{result.diagnostics.r_hat.max():.3f}", f"{result.diagnostics.ess_bulk.min():,.0f}"
    return f"{seconds:.1f}", *worst, result.divergences


def run_synthetic(options):
    print_header("seed", "seconds", "highest R-hat", "lowest ESS", "divergences")
    for seed in range(5):
        run = timed(synthetic_series(seed), 6, prior=SYNTHETIC_PRIOR, seed=seed)
        print_row(seed, *convergence(*run))


def run_well_log(options):
    readings = np.loadtxt(options.data / "well_log.txt")
    residuals = np.abs(readings - median_filter(readings, 51, mode="nearest"))
    readings = readings[residuals < 4 * 1.4826 * np.median(residuals)]
    centre, width = WELL_LOG_PRIOR["scale"]
    grid = np.arange(6.5, 10.5, 0.025)
    log_weights = -(((grid - centre) / width) ** 2) / 2
    print_header(
        *("first row", "sampler", "seconds", "highest R-hat", "lowest ESS", "divergences"),
        "Wasserstein",
    )
    for first in options.first_rows:
        values = readings[first : first + 1000]
        evidence = gaussian_evidence(values, WELL_LOG_PRIOR["mean"], grid, log_weights)
        exact = exact_changepoints(evidence, len(values), options.segments)
        for sampler in options.samplers:
            settings = {"sampler": sampler, "prior": WELL_LOG_PRIOR, "relocate": options.relocate}
            data, seconds = timed(values, options.segments, **settings)
            distance = f"{wasserstein(data, exact):.2f}"
            print_row(first, sampler, *convergence(data, seconds), distance)


def numpyro_sampler(values, tune, draws):
    """Compiled runs of four NumPyro chains, on threads and vectorised, started at the truth."""
    import jax
    import jax.numpy as jnp
    from numpyro.infer.hmc import hmc

    jax.config.update("jax_enable_x64", True)
    (centre, width), (scale_centre, scale_width) = SYNTHETIC_PRIOR.values()
    never = jnp.full(1, -1e30)  # With -inf, logaddexp's gradient is NaN.

    def potential(point):
        mean, log_scale = point
        log_lik = -log_scale - ((values[:, None] - mean) * jnp.exp(-log_scale)) ** 2 / 2

        def step(reach, row):
            return row + jnp.logaddexp(reach, jnp.concatenate([never, reach[:-1]])), None

        first = jnp.concatenate([log_lik[0, :1], never.repeat(len(MEANS) - 1)])
        marginal = jax.lax.scan(step, first, log_lik[1:])[0][-1]
        misfit = ((mean - centre) / width) ** 2 + ((log_scale - scale_centre) / scale_width) ** 2
        return misfit.sum() / 2 - marginal

    def chain(key):
        begin, advance = hmc(potential, algo="NUTS")
        state = begin(jnp.stack([MEANS, np.log(SCALES)]), tune, rng_key=key)

        def step(state, _):
            state = advance(state)
            return state, state.z

        return jax.lax.scan(step, state, length=tune + draws)[1][tune:]

    keys = jax.random.split(jax.random.PRNGKey(0), 4)
    one = jax.jit(chain).lower(keys[0]).compile()
    together = jax.jit(jax.vmap(chain)).lower(keys).compile()

    def on_threads():
        with ThreadPoolExecutor() as pool:
            return np.stack(list(pool.map(lambda key: np.asarray(one(key)), keys)))

    return {"threads": on_threads, "vectorised": lambda: np.asarray(together(keys))}


def run_numpyro(options):
    import arviz

    values, lengths = synthetic_series(0), {"tune": 300, "draws": 1000}

    def ours():
        posterior = mcmc.sample(values, 6, prior=SYNTHETIC_PRIOR, **lengths).posterior
        return np.stack([posterior["mean"], np.log(posterior["scale"])], axis=2)

    theirs = numpyro_sampler(values, **lengths)
    runs = {"Seamline": ours} | {f"NumPyro, {name}": run for name, run in theirs.items()}
    seconds, points = {name: [] for name in runs}, {}
    for _ in range(3):
        for name, run in runs.items():
            began = time.perf_counter()
            points[name] = run()
            seconds[name].append(time.perf_counter() - began)
    print_header("", "seconds", "lowest ESS", "ESS a second", "Seamline's lead", "means differ by")
    speeds = {}
    for name, draws in points.items():
        ess = min(arviz.ess(draws[:, :, *index]) for index in np.ndindex(draws.shape[2:]))
        speeds[name] = ess / np.median(seconds[name])
        gap = np.abs((draws - points["Seamline"]).mean(axis=(0, 1))).max()
        print_row(
            *(name, f"{np.median(seconds[name]):.2f}", f"{ess:,.0f}", f"{speeds[name]:,.0f}"),
            *(f"{speeds['Seamline'] / speeds[name]:.1f}×", f"{gap:.3f}"),
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(required=True)

    def add(name, run):
        part = parts.add_parser(name)
        part.add_argument("data", type=Path, nargs=None if name == "well-log" else "?")
        part.set_defaults(run=run)
        return part

    add("coal", run_coal)
    add("chen", run_chen).add_argument("--seconds", type=float, default=1.5)
    add("synthetic", run_synthetic)
    add("numpyro", run_numpyro)
    well_log = add("well-log", run_well_log)
    well_log.add_argument("--first-rows", type=int, nargs="+", default=[0, 1000, 2000])
    well_log.add_argument("--segments", type=int, default=13)
    well_log.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=["nuts", "gibbs"])
    well_log.add_argument("--relocate", action=argparse.BooleanOptionalAction, default=True)
    options = parser.parse_args()
    logging.getLogger("seamline").setLevel(logging.ERROR)  # The tables hold the diagnostics.
    compile_kernels()
    options.run(options)


if __name__ == "__main__":
    main()
