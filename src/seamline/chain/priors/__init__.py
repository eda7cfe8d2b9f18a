"""Learned priors over paths of regimes, by their names in a checkpoint."""

from seamline.chain.priors.aged import AgedCyclePrior, AgedFreePrior, AgedOrderedPrior
from seamline.chain.priors.base import PathPrior
from seamline.chain.priors.named import CyclePrior, PhasedPrior, SequencePrior, TimedPrior
from seamline.chain.priors.ordered import OrderedPrior
from seamline.chain.priors.recurring import FreePrior

PRIORS: dict[str, type[PathPrior]] = {
    "ordered": OrderedPrior,
    "recurring": FreePrior,
    "sequence": SequencePrior,
    "phased": PhasedPrior,
    "timed": TimedPrior,
    "cycle": CyclePrior,
    "aged ordered": AgedOrderedPrior,
    "aged recurring": AgedFreePrior,
    "aged cycle": AgedCyclePrior,
}
