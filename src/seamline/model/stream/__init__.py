"""Segmenting a run as its rows arrive. Each file is one stage, and `stream.py` joins them."""

from seamline.model.stream.stream import Stream, Update

__all__ = ["Stream", "Update"]
