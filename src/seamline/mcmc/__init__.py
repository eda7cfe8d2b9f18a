"""Full posteriors over changepoints and the segments' parameters, by MCMC."""

from seamline.mcmc.api import sample
from seamline.mcmc.result import SampledSegmentation, to_segmentation

__all__ = ["SampledSegmentation", "sample", "to_segmentation"]
