"""Seamline finds where time series change regime, without labels.

The public names load on first use, so that `import seamline` does not pay for PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from seamline.errors import SeamlineError

if TYPE_CHECKING:
    from seamline import exact, init, mcmc, metrics, model, training
    from seamline.api import fit, load
    from seamline.chain import log_marginal
    from seamline.data import Series, read
    from seamline.estimator import Segmenter as Segmenter
    from seamline.segmentation import Segmentation

__version__ = "0.1.0"
_HOMES = {
    "Segmentation": "segmentation",
    "Segmenter": "estimator",  # not in __all__, since `import *` must work without scikit-learn
    "Series": "data",
    "fit": "api",
    "load": "api",
    "log_marginal": "chain",
    "read": "data",
}
__all__ = ["SeamlineError", "Segmentation", "Series", "fit", "load", "log_marginal", "read"]
__all__ += ["exact", "init", "mcmc", "metrics", "model", "training"]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"seamline.{_HOMES[name]}"), name)
        return globals()[name]
    if name in __all__:
        return import_module(f"seamline.{name}")
    raise AttributeError(f"module 'seamline' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
