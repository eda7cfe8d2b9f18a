"""The family `dynamics`: a regime is a way in which a hidden state moves and is seen."""

# They register themselves.
from seamline.model.dynamics import dilated, emissions, gru, linear, local, parts  # noqa: F401
from seamline.model.dynamics.tied import encoder, steps  # noqa: F401
