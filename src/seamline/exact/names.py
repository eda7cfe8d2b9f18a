"""Segment models by name, so that a command line can reach each one and its priors."""

from dataclasses import fields, replace
from typing import Any

from seamline.checks import check_choice
from seamline.errors import SeamlineError
from seamline.exact.adaptive import Adaptive
from seamline.exact.bernoulli import Bernoulli
from seamline.exact.exponential import Exponential
from seamline.exact.graphical import Graphical
from seamline.exact.model import SegmentModel
from seamline.exact.multivariate import FullCovariance
from seamline.exact.poisson import Poisson
from seamline.exact.regression import Regression


def _settings_of(model: Any) -> list[str]:
    return [field.name for field in fields(model) if not field.name.startswith("_")]


_MODELS: dict[str, SegmentModel] = {
    "auto": Adaptive(),
    "polynomial": Regression(),
    "autoregressive": Regression(basis="autoregressive", orders=(0, 1, 2, 3)),
    "independent": Regression(orders=0),
    "full": FullCovariance(),
    "graphical": Graphical(),
    "poisson": Poisson(),
    "exponential": Exponential(),
    "bernoulli": Bernoulli(),
}
#: The fields of all these models.
SETTINGS = [name for model in _MODELS.values() for name in _settings_of(model)]


def segment_model(likelihood: SegmentModel | str, settings: dict[str, Any]) -> SegmentModel:
    """The model, or the one of that name, with those of `settings` that are not None."""
    if isinstance(likelihood, SegmentModel):
        model: Any = likelihood
        name = type(model).__name__
    else:
        check_choice("likelihood", likelihood, tuple(_MODELS))
        model, name = _MODELS[likelihood], likelihood
    settings = {key: value for key, value in settings.items() if value is not None}
    if not settings:
        return model
    known = _settings_of(model)
    for key in settings:
        if key not in known:
            remedy = f"it has {', '.join(known)}"
            if isinstance(model, Adaptive):
                remedy = "name one, such as 'polynomial'"
            raise SeamlineError(f"The likelihood {name!r} has no setting {key!r}; {remedy}.")
    if (
        isinstance(model, FullCovariance)
        and model.order == 0
        and settings.get("basis") == "autoregressive"
    ):
        settings.setdefault("order", 1)
    return replace(model, **settings)
