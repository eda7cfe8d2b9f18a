"""The values that a channel can take: any number, a count, 0 or 1, or a category."""

import numpy as np

from seamline.data.categories import Categories
from seamline.model.dynamics.emissions import BernoulliEmission, PoissonEmission
from seamline.model.forecast.history import Cells
from seamline.model.forecast.switching import choose
from seamline.model.parts import Emission

_TINY = 1e-6


class Support:
    """All in the user's units, with an indicator for each category."""

    def __init__(self, emission: Emission, columns: list[str], categories: Categories) -> None:
        widths = np.array([len(categories.get(name, [name])) for name in columns])
        self._emission, self._firsts = emission, widths.cumsum() - widths
        self._indicators = {
            at: slice(self._firsts[at], self._firsts[at] + widths[at])
            for at, name in enumerate(columns)
            if name in categories
        }
        #: Which channels take only whole numbers.
        self.discrete = np.repeat([emission.raw or name in categories for name in columns], widths)

    def draw(self, mean: Cells, std: Cells, noisy: Cells, rng: np.random.Generator) -> Cells:
        """A row with this mean. It is `noisy` wherever any number will do."""
        if isinstance(self._emission, BernoulliEmission):
            cells = (rng.random(mean.shape) < mean).astype(float)
        elif isinstance(self._emission, PoissonEmission):
            # A gamma rate supplies the variance that a Poisson count lacks.
            rate = mean.clip(_TINY)
            excess = (np.square(std) / rate - 1).clip(_TINY)
            cells = rng.poisson(rng.gamma(rate / excess, excess)).astype(float)
        else:
            cells = noisy.round() if self._emission.raw else noisy.copy()
        for own in self._indicators.values():
            chosen = choose(mean[:, own].clip(_TINY), rng)
            cells[:, own] = chosen[:, None] == np.arange(own.stop - own.start)
        return cells

    def shown(self, cells: Cells) -> Cells:
        """With each category as its number, as in `Series.values`."""
        values = cells[:, self._firsts]
        for at, own in self._indicators.items():
            values[:, at] = cells[:, own].argmax(1)
        return values
