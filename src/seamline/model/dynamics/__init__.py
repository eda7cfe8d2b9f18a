"""The family `dynamics`: a regime is a way in which a hidden state moves and is seen."""

from seamline.model.dynamics import dilated, emissions, linear, local, parts  # noqa: F401  (they register themselves)
