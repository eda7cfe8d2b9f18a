"""The look that all pictures share, set figure by figure so that the caller's rcParams stand."""

from __future__ import annotations

import base64
import io
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import UInt8

from seamline.errors import ignoring
from seamline.report.words import shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from PIL.Image import Image

INK, MUTED, RULE, ACCENT, ALARM = "#1d2733", "#5f6b7a", "#d5dae1", "#2458b3", "#c62828"

_MISSING_LETTERS = "Glyph .* missing|Matplotlib currently does not support"

# No plain red: that is kept for warnings.
REGIME_COLOURS = (
    "#3b82d6", "#f0962d", "#2fa87a", "#9a6bd0", "#d9b921", "#e36fa8",
    "#35b6cf", "#a9744f", "#86b93c", "#5560b8", "#8793a1", "#0f7a7a",
    "#173a70", "#9c5410", "#17512f", "#54257f", "#73700f", "#8f2461",
    "#8fb8ee", "#4d3222", "#74cfa4", "#c5a5e6", "#3d4652", "#dcae8a",
)  # fmt: skip


def regime_colour(regime: int) -> str:
    return REGIME_COLOURS[regime % len(REGIME_COLOURS)]


def blank_figure(width: float, height: float, pyplot: bool = False) -> Figure:
    """A figure that pyplot knows of, and so will show, only if `pyplot` is set."""
    from matplotlib.figure import Figure

    look: dict[str, Any] = {"figsize": (width, height), "facecolor": "white", "layout": "none"}
    if not pyplot:
        return Figure(**look)
    import matplotlib.pyplot as plt

    return plt.figure(FigureClass=_shown_once(), **look)


def panels(count: int, width: float, height: float, across: int = 4) -> tuple[Figure, list[Axes]]:
    """So many of this size in inches, in lines of `across`. Each has room for a caption above."""
    across = min(across, count)
    down = -(-count // across)
    figure, found = blank_figure(across * width, down * height), []
    for line, place in (divmod(at, across) for at in range(count)):
        left, bottom = (place + 0.7 / width) / across, (down - 1 - line + 0.5 / height) / down
        size = (1 - 0.85 / width) / across, (1 - 0.8 / height) / down
        found.append(axes := figure.add_axes((left, bottom, *size)))
        axes.locator_params(nbins=4)
        tidy(axes)
    return figure, found


def tidy(axes: Axes) -> None:
    axes.set_facecolor("white")
    axes.grid(False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(RULE)
    axes.tick_params(color=RULE, labelcolor=MUTED, labelsize=8, length=3)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set(color=MUTED, fontsize=8)
        axis.label.set(color=MUTED, fontsize=9)


def write(axes: Axes, x: float, y: float, text: str, most: int = 70, **look: Any) -> None:
    """Put a user's text on the axes as it stands: never as mathematics, in a font that has it."""
    text = shortened(text, most)
    look = {"color": INK, "fontsize": 9, "transform": axes.transAxes, **look}
    axes.text(x, y, text, parse_math=False, usetex=False, fontfamily=_fonts(text), **look)


@lru_cache(maxsize=1024)
def text_width(text: str, size: float, weight: str = "normal") -> float:
    """The inches that `write` takes for this text."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(family=_fonts(text), size=size, weight=weight)
    with ignoring(_MISSING_LETTERS):
        return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] / 72


def data_uri(figure: Figure) -> str:
    """The figure as a PNG for an `img` tag, in a palette to keep the page small."""
    file = io.BytesIO()
    _in_palette(_drawn(figure, 160)).save(file, "PNG")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def as_image(figure: Figure, dots_an_inch: int) -> Image:
    from PIL.Image import fromarray

    return fromarray(_drawn(figure, dots_an_inch)).convert("RGB")


def _drawn(figure: Figure, dots_an_inch: int) -> UInt8[np.ndarray, "y x 4"]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_dpi(dots_an_inch)
    canvas = FigureCanvasAgg(figure)
    with ignoring(_MISSING_LETTERS):
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def _in_palette(rgba: UInt8[np.ndarray, "y x 4"]) -> Image:
    """The 64 commonest colours stay exact: quantising alone merges the pale shades of regimes."""
    from PIL.Image import Dither, Quantize, fromarray

    rough = fromarray(rgba).convert("RGB").quantize(192, Quantize.MAXCOVERAGE, dither=Dither.NONE)
    pixels = rgba.view(np.uint32)[..., 0]
    colours, counts = np.unique(pixels[::8], return_counts=True)
    common = np.sort(colours[np.argsort(-counts)[:64]])
    place = np.searchsorted(common[:-1], pixels).astype(np.uint8)
    image = fromarray(np.where(common[place] == pixels, place, np.asarray(rough) + len(common)))
    exact = common.view(np.uint8).reshape(-1, 4)[:, :3].ravel().tolist()
    image.putpalette(exact + (rough.getpalette() or [])[: 3 * 192])
    return image


@cache
def _shown_once() -> type[Figure]:
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure

    class ShownOnce(Figure):
        def _repr_html_(self) -> Any:
            # A notebook shows a cell's value, and then every figure still open: the same one again.
            if "inline" in plt.get_backend():
                plt.close(self)
            return super()._repr_html_()

    return ShownOnce


def _fonts(text: str) -> list[str]:
    """Matplotlib's own font, then installed ones for any letters that it lacks."""
    families = ["DejaVu Sans"]
    if text.isascii():
        return families
    missing = set(map(ord, text)) - _letters("DejaVu Sans")
    from matplotlib.font_manager import fontManager

    for family in sorted({font.name for font in fontManager.ttflist}):
        if missing and "Last Resort" not in family and missing & _letters(family):
            families.append(family)
            missing -= _letters(family)
    return families


@cache
def _letters(family: str) -> frozenset[int]:
    from matplotlib.font_manager import fontManager, get_font

    path = next(font.fname for font in fontManager.ttflist if font.name == family)
    try:
        return frozenset(get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
