"""Reading and simulating series."""

from seamline.data._series import Series

__all__ = ["Series"]
