"""Pictures, the table of segments and the HTML page.

Pandas, Matplotlib and Jinja load when they are first needed.
"""

from seamline.report.page import write_report
from seamline.report.plots import plot_segmentation, plot_weights
from seamline.report.table import segment_table

__all__ = ["plot_segmentation", "plot_weights", "segment_table", "write_report"]
