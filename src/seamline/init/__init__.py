"""A first segmentation in closed form. From a random start, the networks collapse."""

from seamline.init.choice import Start, find_start

__all__ = ["Start", "find_start"]
