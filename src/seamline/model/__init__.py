"""The trained model, and what a user needs to plug in an encoder, transition or emission."""

from seamline.model.architecture import Architecture
from seamline.model.parts import Emission, Encoder, Transition, register
from seamline.model.stream import Stream, Update
from seamline.model.trained import Model

__all__ = [
    "Architecture",
    "Emission",
    "Encoder",
    "Model",
    "Stream",
    "Transition",
    "Update",
    "register",
]
