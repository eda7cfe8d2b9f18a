"""The family `shapes`: a regime is a vocabulary of windows, and an autoregression of the rows."""

from seamline.model.shapes import parts, trends  # noqa: F401  (they register themselves)
