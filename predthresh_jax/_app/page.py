"""The parts of a report: one HTML page, with no scripts and nothing to fetch. Users' text is always escaped."""

import base64
import html
import io
import platform
from collections.abc import Container, Iterable, Mapping, Sequence
from importlib import metadata
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from predthresh_jax import __version__
from predthresh_jax._common.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WIDTH = 5.4  # inches: narrow, so that a plot's text can be read on a phone
_LONGEST_TICK = 24  # the most characters in a tick label
_MIDDLE = (0.1, 0.9)  # the quantiles of the scores that bound the middle 80% of the people
_SQUEEZED = 0.25  # a log scale is tried if those people take up less than this fraction of the axis
_WORTH_A_SCALE = 1.5  # and it is kept if it gives them more than this many times as much room
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.55 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 50rem;
       margin: 0 auto; padding: 1rem 1rem 3rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; line-height: 1.25; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #d5dae1; break-after: avoid; }
.warnings { background: #fdf1e3; border-left: 5px solid #d55e00; padding: .1rem 1rem; margin-bottom: 1rem; }
.rule { background: #e9f3fa; border-left: 5px solid #0072b2; padding: .1rem 1rem; }
.rule p:first-child { font-size: 1.15rem; font-weight: 600; }
.table { overflow-x: auto; /* with a shadow on the right while there is more to scroll to */
         background: linear-gradient(#fff, #fff) right / 1rem 100% no-repeat local,
                     linear-gradient(to left, #0005, #0000) right / .8rem 100% no-repeat scroll; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .6rem; text-align: left; border-bottom: 1px solid #e3e7ec; }
th { vertical-align: bottom; border-bottom-color: #8a94a1; }
.number { text-align: right; }
.label { overflow-wrap: anywhere; min-width: 11em; }
.marked { background: #0072b216; }
img { display: block; width: 100%; max-width: 36rem; margin: 1rem 0; }
summary { cursor: pointer; margin: .8rem 0; color: #0072b2; }
ul { padding-left: 1.3rem; }
li { margin: .3rem 0; }
footer { margin-top: 2.5rem; color: #566070; font-size: .85rem; }
@media (max-width: 34rem) { table { font-size: .7rem; } th, td { padding: .3rem .2rem; } }
"""


def escaped(text: str) -> str:
    return html.escape(printable(text))


def paragraph(text: str) -> str:
    return f"<p>{escaped(text)}</p>"


def bullets(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escaped(item)}</li>" for item in items) + "</ul>"


def table(table: pd.DataFrame, numbers: Container[str], marked: Sequence[bool] | None = None) -> str:
    """Render a DataFrame of text as an HTML table, with `numbers` columns right-aligned and `marked` rows shaded."""
    kinds = ["number" if name in numbers else "label" if name == "Cell" else "word" for name in table]

    def entries(tag: str, values: Iterable[str]) -> str:
        pairs = zip(kinds, values, strict=True)
        return "".join(f'<{tag} class="{kind}">{escaped(value)}</{tag}>' for kind, value in pairs)

    starts = ['<tr class="marked">' if mark else "<tr>" for mark in marked or [False] * len(table)]
    rows = "\n".join(f"{start}{entries('td', row)}</tr>" for start, row in zip(starts, table.to_numpy(), strict=True))
    head = entries("th", table.columns)
    return f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div>'


def image(figure: "Figure", description: str) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=170, metadata={"Software": None})
    data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{escaped(description)}" src="data:image/png;base64,{data}">'


def plain_label(label: str) -> str:
    """A user's text as a plot label: cut short if long, and escaped so that matplotlib does not read it as TeX."""
    text = printable(label)
    return (text if len(text) <= _LONGEST_TICK else f"{text[: _LONGEST_TICK - 1]}…").replace("$", r"\$")


def set_score_axis(ax: "Axes", scores: np.ndarray, people: np.ndarray) -> tuple[float, float]:
    """Set the x axis's scale and limits for sorted scores, and return the limits, which lie just beyond them.

    `people` counts those with each score. If most would be squeezed into a small part of the axis, as with a skewed
    marker, the scale is logarithmic. It is linear near 0 if some scores are not positive.
    """
    from matplotlib.ticker import NullFormatter

    def room_for_most() -> float:
        """The fraction of the axis that the middle 80% of the people take up."""
        least, low, high, greatest = ax.xaxis.get_transform().transform(landmarks)
        return (high - low) / (greatest - least) if greatest > least else 1.0

    middle = np.searchsorted(people.cumsum(), people.sum() * np.array(_MIDDLE))
    landmarks = scores[[0, *middle, -1]].astype(float)
    if (on_linear := room_for_most()) < _SQUEEZED:
        if scores[0] > 0:
            ax.set_xscale("log")
        else:
            small = np.quantile(np.abs(scores[scores != 0]), _MIDDLE[0])
            ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(small)))
        if room_for_most() > _WORTH_A_SCALE * on_linear:
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter(NullFormatter())
            ax.set_xlabel(f"{ax.get_xlabel()} (log scale)")
        else:
            ax.set_xscale("linear")
    scale = ax.xaxis.get_transform()
    least, greatest = scale.transform(landmarks[[0, -1]])
    margin = (greatest - least) / 50 or 1
    first, last = scale.inverted().transform(np.array([least - margin, greatest + margin]))
    ax.set_xlim(first, last)
    return first, last


def folded(summary: str, content: str) -> str:
    """A collapsible HTML section. `summary` is plain text, and `content` is HTML already."""
    return f"<details><summary>{escaped(summary)}</summary>{content}</details>"


def box(kind: str, sentences: Sequence[str]) -> str:
    """Render sentences as a coloured HTML box. `kind` is "warnings", or "rule", whose first sentence stands out."""
    return f'<div class="{kind}">{"".join(map(paragraph, sentences))}</div>' if sentences else ""


def footer(packages: Sequence[str], settings: str, credit: str | None) -> str:
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    lines = [
        *([f"Data: {credit}"] if credit else []),
        'Method after Dominitz and Manski, "Regret in Treatment Choice when Welfare Varies with an '
        'Uncertain Event: The Prediction-Threshold Problem".',
        f"Made by predthresh_jax {__version__} with Python {platform.python_version()}, {versions}; {settings}.",
    ]
    return f"<footer>{''.join(map(paragraph, lines))}</footer>"


def whole(title: str, opening: Sequence[str], sections: Mapping[str, Sequence[str]], ending: str) -> str:
    """Assemble the report's HTML page, with `sections` given by heading. All but the title are HTML already."""
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{escaped(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{escaped(title)}</h1>",
            *opening,
            *(part for heading, parts in sections.items() for part in [f"<h2>{heading}</h2>", *parts]),
            ending,
            "</body>\n</html>\n",
        ]
    )
