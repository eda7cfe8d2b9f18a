"""The trained model, and what a user needs to plug in an encoder, transition or emission."""

from seamline.model._architecture import Architecture
from seamline.model._model import Model
from seamline.model._parts import Emission, Encoder, Transition, register

__all__ = ["Architecture", "Emission", "Encoder", "Model", "Transition", "register"]
