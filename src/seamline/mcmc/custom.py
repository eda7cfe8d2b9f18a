"""A user's own PyTorch likelihood and priors, as a density on unconstrained space."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from scipy.optimize import minimize
from torch import Tensor
from torch.distributions import Distribution, biject_to

from seamline.data import Series
from seamline.errors import SeamlineError, log
from seamline.mcmc.chains import Advance
from seamline.mcmc.marginal import marginalise
from seamline.mcmc.segments import Edges

Point = Float[np.ndarray, " dimension"]
_TAKEN_NAMES = ("changepoints", "chain", "draw", "segment", "change", "channel", "row")


class _Parameter:
    """A parameter's prior, and a map to its support that puts the prior near 0 with width 1."""

    def __init__(self, name: str, prior: Any, leading: tuple[int, ...]) -> None:
        if not isinstance(prior, Distribution):
            raise SeamlineError(
                f"With your own likelihood, the prior on {name} must be a torch.distributions"
                f" object, not a {type(prior).__name__}."
            )
        try:
            self.to_support = biject_to(prior.support)
        except NotImplementedError:
            raise SeamlineError(
                f"NUTS needs a continuous prior on {name}, not a {type(prior).__name__}."
            ) from None
        self.prior, self.per_segment = prior, bool(leading)
        shape = prior.batch_shape + prior.event_shape
        self.shape = (*leading, *self.to_support.inverse_shape(shape))
        self.size = int(np.prod(self.shape))
        self.centre, self.width = torch.zeros(()), torch.ones(())
        # A prior may lack moments, or quantiles, or both; quantiles are the better guide.
        for landmarks in (
            lambda: (prior.mean, prior.mean + prior.stddev),
            lambda: (prior.icdf(torch.tensor(0.5)), prior.icdf(torch.tensor(0.84))),
        ):
            with suppress(NotImplementedError, RuntimeError, ValueError):
                centre, upper = (self.to_support.inv(x.detach().double()) for x in landmarks())
                if (upper - centre).isfinite().all() and (upper > centre).all():
                    self.centre, self.width = centre, upper - centre

    def unpack(self, flat: Float[Tensor, "*batch size"]) -> Tensor:
        return self.centre + self.width * flat.reshape((*flat.shape[:-1], *self.shape))


class TorchModel:
    """`likelihood(values, **parameters)` under independent priors and an optional joint term."""

    def __init__(
        self,
        series: Series,
        segments: int,
        likelihood: Callable[..., Tensor],
        prior: Mapping[str, Any],
        shared: Sequence[str],
        log_prior: Callable[..., Tensor] | None,
    ) -> None:
        _check_names(likelihood, prior, shared)
        self.series, self._segments = series, segments
        self._likelihood, self._log_prior = likelihood, log_prior
        self._parameters = {
            name: _Parameter(name, each, () if name in shared else (segments,))
            for name, each in prior.items()
        }
        self._sizes = [each.size for each in self._parameters.values()]
        # A NaN would poison the gradient even where its term is dropped, so real readings stand in.
        missing = np.isnan(series.values)
        stand_in = series.values[missing.argmin(axis=0), np.arange(missing.shape[1])]
        filled = np.where(missing, np.nan_to_num(stand_in), series.values)
        with torch.inference_mode(False):
            self._values = torch.tensor(filled, dtype=torch.float64)
            self._missing = torch.tensor(missing) if missing.any() else None
        self._try_once()

    def _try_once(self) -> None:
        """Meet the user's mistakes here, with their own tracebacks, and not inside the sampler."""
        rows, channels = self._values.shape
        with torch.inference_mode(False), torch.enable_grad():
            point = torch.zeros(sum(self._sizes), dtype=torch.float64, requires_grad=True)
            named = self._constrain(point)[0]
            entries = self._likelihood(self._values, **named)
        shapes = (rows, self._segments), (rows, self._segments, channels)
        if not isinstance(entries, Tensor) or entries.shape not in shapes:
            found = tuple(entries.shape) if isinstance(entries, Tensor) else type(entries).__name__
            raise SeamlineError(
                f"The likelihood must return a tensor of shape (rows, segments) = {shapes[0]} or"
                f" (rows, segments, channels) = {shapes[1]}, not {found}."
            )
        if not entries.requires_grad:
            raise SeamlineError(
                "The likelihood has no gradient: compute it from its parameters with PyTorch."
            )
        if self._log_prior is not None:
            self._log_prior(**named)
        if self._missing is not None and entries.ndim == 2:
            partly = int((self._missing.any(1) & ~self._missing.all(1)).sum())
            if partly:
                log.warning(
                    f"{self.series.name}: {partly} rows with a missing cell are left out. To use"
                    " their other cells, return (rows, segments, channels) from the likelihood."
                )

    def _constrain(self, point: Float[Tensor, " dimension"]) -> tuple[dict[str, Tensor], Any]:
        """The parameters by name, and their log prior density in unconstrained space."""
        named, terms = {}, []
        for (name, each), flat in zip(
            self._parameters.items(), point.split(self._sizes), strict=True
        ):
            free = each.unpack(flat)
            named[name] = value = each.to_support(free)
            jacobian = each.to_support.log_abs_det_jacobian(free, value)
            terms += [each.prior.log_prob(value).sum(), jacobian.sum()]
        return named, sum(terms)

    def _entries(self, named: dict[str, Tensor]) -> Float[Tensor, "time segment"]:
        entries, missing = self._likelihood(self._values, **named), self._missing
        if missing is not None:
            hidden = missing[:, None] if entries.ndim == 3 else missing.any(1, keepdim=True)
            entries = entries.masked_fill(hidden, 0.0)
        return (entries.sum(-1) if entries.ndim == 3 else entries).double().contiguous()

    def log_likelihood(self, point: Point) -> Float[np.ndarray, "time segment"]:
        with torch.no_grad():
            return self._entries(self._constrain(torch.tensor(point))[0]).numpy()

    def log_posterior(self, point: Point, edges: Edges | None = None) -> tuple[float, Point]:
        """The log density and its gradient: marginal, or given the changepoints in `edges`."""
        impossible = -np.inf, np.zeros_like(point)
        with torch.inference_mode(False), torch.enable_grad():
            leaf = torch.tensor(point, requires_grad=True)
            try:
                named, log_prior = self._constrain(leaf)
                if self._log_prior is not None:
                    log_prior = log_prior + torch.as_tensor(self._log_prior(**named)).sum()
                entries = self._entries(named)
            except (ValueError, torch.linalg.LinAlgError):
                # PyTorch refuses a parameter that a wild trial step has rounded out of its range.
                return impossible
            log_lik = entries.detach().numpy()
            if not (log_lik < np.inf).all():
                return impossible
            if edges is None:
                value, probs = marginalise(log_lik)
            else:
                probs = np.eye(self._segments).repeat(np.diff(edges), axis=0)
                value = log_lik[probs > 0].sum()
            # The marginaliser's gradient with respect to the log-likelihood is `probs`.
            weights = torch.from_numpy(probs), torch.ones_like(log_prior)
            (gradient,) = torch.autograd.grad((entries, log_prior), leaf, weights)
        value += log_prior.item()
        if not (np.isfinite(value) and gradient.isfinite().all()):
            return impossible
        return value, gradient.numpy()

    def start(self, placings: list[Edges], rng: np.random.Generator, advance: Advance) -> Point:
        """Climb from random parameters under each placing, and start near the best summit."""

        def climb(point: Point, edges: Edges | None) -> Any:
            def cost(point: Point) -> tuple[float, Point]:
                advance(0)
                value, gradient = self.log_posterior(point, edges)
                # A finite cost makes the line search step back, where infinity would end it.
                return min(-value, 1e100), -gradient

            return minimize(cost, point, jac=True, method="L-BFGS-B", options={"maxiter": 40})

        summits = []
        for edges in placings:
            for _ in range(50):
                point = rng.uniform(-2, 2, sum(self._sizes))
                if np.isfinite(self.log_posterior(point)[0]):
                    summits.append(climb(climb(point, edges).x, None))
                    break
        if not summits:
            raise SeamlineError(
                "The log posterior or its gradient is not finite at any start: check that the"
                " likelihood can give every row under the priors."
            )
        best = min(summits, key=lambda summit: summit.fun)
        # Step off the summit, where the gradient vanishes, by about the posterior's own width.
        step = rng.standard_normal(len(best.x))
        while -self.log_posterior(best.x + step)[0] > best.fun + 2 * len(step):
            step /= 2
        return best.x + step

    def parameters(
        self, points: Float[np.ndarray, "chain draw dimension"]
    ) -> dict[str, tuple[list[str], np.ndarray]]:
        """Each parameter's dimensions after chain and draw, and its draws."""
        named = {}
        parts = torch.tensor(points).split(self._sizes, dim=-1)
        for (name, each), flat in zip(self._parameters.items(), parts, strict=True):
            draws = each.to_support(each.unpack(flat)).detach().numpy()
            own = [f"{name}_dim_{axis}" for axis in range(draws.ndim - 2 - each.per_segment)]
            named[name] = ["segment"] * each.per_segment + own, draws
        return named


def _check_names(
    likelihood: Callable[..., Tensor], prior: Mapping[str, Any], shared: Sequence[str]
) -> None:
    if not prior:
        raise SeamlineError(
            "Your own likelihood needs a prior for each parameter, as in"
            " prior={'rate': torch.distributions.Exponential(1.0)}."
        )
    for name in prior:
        if name in _TAKEN_NAMES:
            raise SeamlineError(f"The result uses the name {name!r} itself: rename the parameter.")
    for name in shared:
        if name not in prior:
            raise SeamlineError(f"shared names {name!r}, which has no prior: add it to prior.")
    try:
        inspect.signature(likelihood).bind(None, **prior)
    except TypeError as error:
        raise SeamlineError(
            f"The likelihood must take the values, then {', '.join(prior)} by name: {error}."
        ) from None
