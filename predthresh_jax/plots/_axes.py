"""What the plots share: axes, labels and legends."""

import textwrap

import matplotlib
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter
from matplotlib.transforms import ScaledTranslation

from predthresh_jax._common import checks
from predthresh_jax._common.text import percent, printable
from predthresh_jax._errors import InputError

BLUE = "#0072b2"
ORANGE = "#d98c00"
RED = "#b3261e"
GREY = "#777777"


def check_axes(ax: Axes | None) -> None:
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax is {checks.show(ax)}; it must be one matplotlib Axes, or None.")


def axes_for(ax: Axes | None, height: float = 4.2) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # imported late, since it chooses a backend

    return pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]


def literal(label: object, width: int = 32) -> str:
    """Wrap a label to at most two lines, and escape it so that matplotlib shows it as written.

    Otherwise "$" would start mathematics, and a leading underscore would keep the label out of a legend.
    """
    text = textwrap.fill(printable(str(label)), width, max_lines=2, placeholder="…")
    if matplotlib.rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def percentages() -> FuncFormatter:
    return FuncFormatter(lambda value, _: percent(round(value, 12) + 0.0))


def legend_below(ax: Axes, columns: int, marker_scale: float = 1) -> None:
    """Put the legend below the x-axis label, where it hides no data."""
    below = ax.transAxes + ScaledTranslation(0, -34 / 72, ax.figure.dpi_scale_trans)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=columns,
        frameon=False,
        fontsize="small",
        markerscale=marker_scale,
        columnspacing=1.2,
    )
