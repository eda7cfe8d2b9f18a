"""The families of models, by name."""

from seamline.model.dynamics.family import Dynamics
from seamline.model.network import Network
from seamline.model.shapes.family import Shapes

FAMILIES: dict[str, type[Network]] = {"shapes": Shapes, "dynamics": Dynamics}
