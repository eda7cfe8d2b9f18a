"""The values that a channel can take: any number, a count, 0 or 1, or a category."""

import numpy as np
from jaxtyping import Float, Int
from torch import Tensor

from seamline.chain.sweep import choose
from seamline.data.categories import Categories
from seamline.model.dynamics.emissions import BernoulliEmission, PoissonEmission
from seamline.model.dynamics.family import Dynamics
from seamline.model.dynamics.walk import in_own_regime
from seamline.model.inference import chunk_rows
from seamline.model.parts import States
from seamline.model.scaling import Run

Cells = Float[np.ndarray, "case channel"]

_TINY = 1e-6


class Support:
    """All in the user's units, with an indicator for each category."""

    def __init__(self, network: Dynamics, columns: list[str], categories: Categories) -> None:
        widths = np.array([len(categories.get(name, [name])) for name in columns])
        self._network, self._emission = network, (emission := network.emission)
        self._firsts = widths.cumsum() - widths
        self._indicators = {
            at: slice(self._firsts[at], self._firsts[at] + widths[at])
            for at, name in enumerate(columns)
            if name in categories
        }
        #: Which channels take only whole numbers.
        self.discrete = np.repeat([emission.raw or name in categories for name in columns], widths)

    def draw(self, mean: Cells, std: Cells, noisy: Cells, rng: np.random.Generator) -> Cells:
        """For an autoregression: a row with this mean, and `noisy` wherever any number will do."""
        if isinstance(self._emission, BernoulliEmission):
            cells = (rng.random(mean.shape) < mean).astype(float)
        elif isinstance(self._emission, PoissonEmission):
            # A gamma rate supplies the variance that a Poisson count lacks.
            rate = mean.clip(_TINY)
            excess = (np.square(std) / rate - 1).clip(_TINY)
            cells = rng.poisson(rng.gamma(rate / excess, excess)).astype(float)
        else:
            cells = noisy.round() if self._emission.raw else noisy.copy()
        return self._with_categories(cells, mean, rng)

    def emitted(
        self,
        run: Run,
        states: States,
        paths: Int[np.ndarray, "draw time"],
        inputs: Float[Tensor, "time input"] | None,
        rng: np.random.Generator,
    ) -> Float[np.ndarray, "draw time channel"]:
        """Rows of `run` as the emission draws them, and as they are `shown`."""
        network, emission = self._network, self._emission
        device, size, found = network.temper.device, max(1, chunk_rows(network) // len(paths)), []

        def in_units(cells: Tensor, rows: slice) -> Cells:
            own = in_own_regime(network, cells, paths[:, rows]).reshape(-1, cells.shape[3])
            return own if emission.raw else run.in_units(own)

        for first in range(0, paths.shape[1], size):
            own = states[:, (rows := slice(first, first + size))].to(device)
            known = None if inputs is None else inputs[rows].expand(len(own), -1, -1).to(device)
            cells = in_units(emission.draw(own, **emission.given(known)), rows)
            mean = emission.mean(own, **emission.given(known)) if self._indicators else None
            chances = cells if mean is None else in_units(mean, rows)
            cells = self._with_categories(cells, chances, rng)
            found.append(self.shown(cells).reshape(*own.shape[:2], -1))
        return np.concatenate(found, 1)

    def _with_categories(self, cells: Cells, mean: Cells, rng: np.random.Generator) -> Cells:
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
