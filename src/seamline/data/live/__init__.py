"""Reading a log while it is written: its bytes, then its lines, then its rows."""

from seamline.data.live.chunks import follow
from seamline.data.live.reader import LogReader, Rows

__all__ = ["LogReader", "Rows", "follow"]
