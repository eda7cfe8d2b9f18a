"""Learned priors over paths of regimes, one a file, by their names in a checkpoint."""

from seamline.chain.priors.base import PathPrior
from seamline.chain.priors.ordered import OrderedPrior
from seamline.chain.priors.recurring import FreePrior

PRIORS: dict[str, type[PathPrior]] = {"ordered": OrderedPrior, "recurring": FreePrior}
