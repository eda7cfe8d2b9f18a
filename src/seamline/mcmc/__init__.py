"""Full posteriors over changepoints and the segments' parameters, by MCMC."""

from seamline.mcmc._result import SampledSegmentation, to_segmentation
from seamline.mcmc._sample import sample

__all__ = ["SampledSegmentation", "sample", "to_segmentation"]
