"""The draws as ArviZ data, their diagnostics, and the common `Segmentation`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from seamline import __version__
from seamline.data import Series
from seamline.errors import SeamlineError, ignoring
from seamline.mcmc.chains import Draws
from seamline.mcmc.optional import require
from seamline.segmentation import Segmentation

if TYPE_CHECKING:
    import pandas as pd
    from arviz import InferenceData

_HIGHEST_R_HAT = 1.05
_LOWEST_ESS = 400


@dataclass(eq=False, repr=False, kw_only=True)
class SampledSegmentation(Segmentation):
    """A `Segmentation` that also carries the chains behind it."""

    #: Every scalar quantity, named as in `changepoints[0]` or `mean[2, pressure]`.
    traces: dict[str, Shaped[np.ndarray, "chain draw"]]
    #: A row for each trace: mean, sd, r_hat, ess_bulk and mcse_mean.
    diagnostics: pd.DataFrame
    #: How many of NUTS's draws diverged.
    divergences: int


def to_arviz(
    series: Series,
    parameters: dict[str, tuple[list[str], np.ndarray]],
    chains: list[Draws],
    sampler: str,
) -> InferenceData:
    """Everything that `to_segmentation` needs goes in, so that a saved file converts too."""
    import xarray as xr

    def group(variables: dict[str, tuple[list[str], Any]], **attrs: str) -> xr.Dataset:
        data = xr.Dataset(variables, attrs=attrs)
        coords: dict[Any, Any] = {dim: np.arange(size) for dim, size in data.sizes.items()}
        if "channel" in coords:
            coords["channel"] = series.columns
        return data.assign_coords(coords)

    lead = ["chain", "draw"]
    drawn = {"changepoints": (["change"], np.stack([each.changepoints for each in chains]))}
    regime_probs = np.mean([each.regime_probs for each in chains], axis=0)
    # A row's segment number exceeds the last row's exactly when a segment starts there.
    expected_segment = regime_probs @ np.arange(regime_probs.shape[1])
    change_probs = np.diff(expected_segment, prepend=expected_segment[0]).clip(0, 1)
    given = {"time": series.time, "labels": series.labels}
    groups = {
        "posterior": group(
            {name: (lead + dims, draws) for name, (dims, draws) in (drawn | parameters).items()},
            inference_library="seamline",
            inference_library_version=__version__,
            sampler=sampler,
        ),
        "sample_stats": group(
            {name: (lead, np.stack([c.stats[name] for c in chains])) for name in chains[0].stats}
        ),
        "probabilities": group(
            {
                "regime_probs": (["row", "segment"], regime_probs),
                "change_probs": (["row"], change_probs),
            }
        ),
        "observed_data": group({"series": (["row", "channel"], series.values)}, name=series.name),
        "constant_data": group({k: (["row"], v) for k, v in given.items() if v is not None}),
    }
    with ignoring():  # ArviZ remarks on a group that it does not know.
        return require("arviz").InferenceData(**{k: v for k, v in groups.items() if v})


def to_segmentation(data: InferenceData) -> SampledSegmentation:
    """Convert the result of `sample`, or a saved copy of it, to the common result.

    The probabilities are each draw's exact ones, averaged. The changepoints are the draw whose
    rows have the highest marginal probabilities, so that they all come from one mode.
    """
    result: Any = data
    if not all(hasattr(result, name) for name in ("posterior", "probabilities", "observed_data")):
        raise SeamlineError("to_segmentation takes the ArviZ data that seamline.mcmc.sample gives.")
    regime_probs = result.probabilities["regime_probs"].values
    by_chain = result.posterior["changepoints"].transpose(..., "change").values
    placings = by_chain.reshape(int(np.prod(by_chain.shape[:-1])), by_chain.shape[-1])
    probs = _changepoint_probs(regime_probs)[placings, np.arange(placings.shape[1])]
    best = placings[np.log(probs + 1e-300).sum(axis=1).argmax()]
    given = {name: each.values for name, each in getattr(result, "constant_data", {}).items()}
    observed = result.observed_data
    diagnostics, doubts = diagnose(data)
    return SampledSegmentation(
        series=Series(
            observed["series"].values,
            name=observed.attrs["name"],
            columns=[str(name) for name in observed["channel"].values],
            time=given.get("time"),
            labels=given.get("labels"),
        ),
        changepoints=best.tolist(),
        regimes=np.searchsorted(best, np.arange(len(regime_probs)), side="right"),
        regime_probs=regime_probs,
        change_probs=result.probabilities["change_probs"].values,
        warnings=doubts,
        traces=_traces(result.posterior),
        diagnostics=diagnostics,
        divergences=_divergences(result),
        _sampler=partial(_resample, placings),
        _ordered=True,
    )


def _resample(
    placings: Int[np.ndarray, "draw change"], count: int, rng: np.random.Generator
) -> list[list[int]]:
    return placings[rng.integers(len(placings), size=count)].tolist()


def _changepoint_probs(
    regime_probs: Float[np.ndarray, "time segment"],
) -> Float[np.ndarray, "time change"]:
    """P(the k-th changepoint is this row)."""
    passed = regime_probs[:, ::-1].cumsum(axis=1)[:, ::-1][:, 1:]
    return np.diff(passed, axis=0, prepend=0).clip(0, 1)


def _traces(posterior: Any) -> dict[str, Shaped[np.ndarray, "chain draw"]]:
    traces = {}
    for name, variable in posterior.data_vars.items():
        labels, values = [variable[dim].values for dim in variable.dims[2:]], variable.values
        for index in np.ndindex(values.shape[2:]):
            place = ", ".join(str(axis[i]) for axis, i in zip(labels, index, strict=True))
            traces[f"{name}[{place}]" if index else name] = values[:, :, *index]
    return traces


def _divergences(data: Any) -> int:
    stats = getattr(data, "sample_stats", {})
    return int(stats["diverging"].sum()) if "diverging" in stats else 0


def diagnose(data: Any) -> tuple[pd.DataFrame, list[str]]:
    """ArviZ's diagnostics of every quantity, and a sentence for each reason to doubt the draws."""
    import pandas as pd

    traces = _traces(data.posterior)
    with ignoring(), np.errstate(all="ignore"):
        table = pd.DataFrame([_diagnose_trace(trace) for trace in traces.values()], list(traces))

    doubts, sampler = [], data.posterior.attrs.get("sampler")
    remedy = "use sampler='gibbs'" if sampler == "metropolis" else "try another number of segments"
    apart = table.r_hat[table.r_hat > _HIGHEST_R_HAT]
    if len(apart):
        doubts.append(
            f"The chains disagree and may be stuck in different modes: R-hat exceeds"
            f" {_HIGHEST_R_HAT} for {len(apart)} of {len(table)} quantities, and is"
            f" {apart.max():.3f} for {apart.idxmax()}. Raise draws, or {remedy}."
        )
    if table.ess_bulk.min() < _LOWEST_ESS:
        doubts.append(
            f"The effective sample size of {table.ess_bulk.idxmin()} is only"
            f" {table.ess_bulk.min():.0f}; raise draws until it reaches {_LOWEST_ESS}."
        )
    # R-hat is blind to chains that all stand still on the same row.
    probs = _changepoint_probs(data.probabilities["regime_probs"].values)
    for index in range(probs.shape[1]):
        trace = traces[f"changepoints[{index}]"]
        if np.ptp(trace) == 0 and probs[trace[0, 0], index] < 1 - 20 / trace.size:
            doubts.append(
                f"changepoints[{index}] never moved, though other rows are plausible. Raise draws,"
                f" or {remedy}."
            )
            break
    if divergences := _divergences(data):
        doubts.append(
            f"{divergences} of {data.sample_stats['diverging'].size} NUTS steps diverged, which can"
            " bias the draws. Raise target_accept towards 1, or narrow the priors."
        )
    if data.posterior.sizes["chain"] < 2:
        doubts.append("One chain cannot show that it is stuck in a mode; use chains=4.")
    return table, doubts


def _diagnose_trace(trace: Shaped[np.ndarray, "chain draw"]) -> dict[str, float]:
    arviz, mean = require("arviz"), float(trace.mean())
    if np.ptp(trace) == 0:  # A changepoint beyond doubt, for which R-hat is 0 / 0.
        return {"mean": mean, "sd": 0.0, "r_hat": 1.0, "ess_bulk": trace.size, "mcse_mean": 0.0}
    # ArviZ takes any trace that varies by less than 1e-15 to be constant, whatever its units.
    unit = np.ptp(trace)
    scaled = (trace - mean) / unit
    return {
        "mean": mean,
        "sd": float(unit * scaled.std(ddof=1)),
        "r_hat": float(arviz.rhat(scaled)) if len(trace) > 1 else np.nan,
        "ess_bulk": float(arviz.ess(scaled, method="bulk")),
        "mcse_mean": float(unit * np.squeeze(arviz.mcse(scaled, method="mean"))),
    }
