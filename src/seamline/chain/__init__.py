"""Sums over every path of regimes: the marginaliser, the priors over paths, and the posterior.

The names load on first use, so that the samplers can call the kernels without importing PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from seamline.chain.marginal import log_marginal
    from seamline.chain.posterior import Posterior
    from seamline.chain.priors import FreePrior, OrderedPrior

__all__ = ["FreePrior", "OrderedPrior", "Posterior", "log_marginal"]

_HOMES = {
    "FreePrior": "priors",
    "OrderedPrior": "priors",
    "Posterior": "posterior",
    "log_marginal": "marginal",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
