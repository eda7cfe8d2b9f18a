"""The families of models, by name."""

from seamline.model.architecture import Architecture
from seamline.model.dynamics.family import Dynamics
from seamline.model.dynamics.tied.network import Tied
from seamline.model.network import Network
from seamline.model.shapes.family import Shapes

FAMILIES: dict[str, type[Network]] = {"shapes": Shapes, "dynamics": Dynamics}


def network_for(architecture: Architecture) -> Network:
    return (Tied if architecture.tied else FAMILIES[architecture.family])(architecture)
