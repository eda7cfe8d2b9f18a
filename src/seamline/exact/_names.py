"""Segment models by name, so that a command line can reach each one and its priors."""

from dataclasses import fields, replace
from typing import Any

from seamline._errors import SeamlineError
from seamline.exact._adaptive import Adaptive
from seamline.exact._bernoulli import Bernoulli
from seamline.exact._exponential import Exponential
from seamline.exact._graphical import Graphical
from seamline.exact._model import SegmentModel, check_choice
from seamline.exact._multivariate import FullCovariance
from seamline.exact._poisson import Poisson
from seamline.exact._regression import Regression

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
    known = [field.name for field in fields(model)]
    for key in settings:
        if key not in known:
            remedy = f"it has {', '.join(known)}" if known else "name one, such as 'polynomial'"
            raise SeamlineError(f"The likelihood {name!r} has no setting {key!r}; {remedy}.")
    if (
        isinstance(model, FullCovariance)
        and model.order == 0
        and settings.get("basis") == "autoregressive"
    ):
        settings.setdefault("order", 1)
    return replace(model, **settings)
