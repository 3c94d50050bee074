"""The paper's tables as text, Markdown, LaTeX and CSV."""

import csv
import io
from pathlib import Path
from typing import NamedTuple

from predthresh_jax._app.paper.experiment import PREDICTORS, SAMPLES, Key, PaperTables, published
from predthresh_jax._common.storage import write_together

_NAMES = {"marginal": "Marginal", "linear": "Linear", "logit": "Logit", "mcr": "Classifier", "cell": "Cell"}
_SAMPLES = {"limit": "limit", "n40": "N = 40"}
_THRESHOLDS = {"best_invariant": "best common", "one_minus_welfare": "1 - U", "best_specific": "best by cell"}
_TITLES = {
    "SA1": "Maximum regret with common welfare and a common threshold, unrestricted states",
    "SA2": "Maximum regret with welfare by cell and a common threshold, unrestricted states",
    "SA3": "Minimax regret over thresholds, unrestricted states",
    "SA4": "Maximum regret with common welfare and a common threshold, increasing states",
    "SA5": "Maximum regret with welfare by cell and a common threshold, increasing states",
    "SA6": "Minimax regret over thresholds, increasing states",
}
_EXCERPTS = {"2": ("SA3", "limit"), "3": ("SA3", "n40"), "4": ("SA6", "limit"), "5": ("SA6", "n40")}
_EXCERPT_WELFARE = ("0.5 0.5 0.5 0.5", "0.1 0.3 0.7 0.9")
_KEY = """\
An entry is a maximum regret: the most welfare lost a person, over the true risks (states) of four equal cells.
Columns are predictors. Marginal is the pooled frequency, Cell each cell's own, and Classifier the fewest errors.
Rows choose the thresholds: the best of 0.1 to 0.9 for all cells, break-even (1 - U, for a welfare U), or the best
for each cell. The limit is unlimited data, and N = 40 is ten people a cell.

Published values are in brackets. Many differ, since the paper simulates, and ties and local minima move others:
see docs/guides/reproduce.md."""


class _Sheet(NamedTuple):
    title: str
    rows: list[list[str]]  # the first is the header


def _label(tables: PaperTables) -> str:
    """The note under a table that says whether its entries are exact or simulated."""
    if tables.draws is None:
        return "All entries are exact on the grid of 21 risks a cell."
    return (
        f"The N = 40 entries are simulated by the paper's design, a plain maximum over {tables.draws} draws a "
        "state, which is biased upward. Limit entries are exact on the grid of 21 risks a cell."
    )


def _sheet(tables: PaperTables, name: str, beside: dict[Key, str] | None = None) -> _Sheet:
    """Lay out the paper's table of this name as rows of text, with any values from `beside` in brackets."""
    source, sample = _EXCERPTS.get(name, (name, None))
    columns = [(s, predictor) for s in ([sample] if sample else SAMPLES) for predictor in PREDICTORS]
    keys = [key for key in tables.values if key.table == source and (not sample or key.welfare in _EXCERPT_WELFARE)]
    heads = [_NAMES[predictor] + ("" if sample else f", {_SAMPLES[s]}") for s, predictor in columns]
    rows = [["Welfare", "No data", "Threshold", *heads]]
    last = None
    for space, welfare, threshold in dict.fromkeys((key.space, key.welfare, key.threshold) for key in keys):
        shown = ", ".join(welfare.split()[: len(set(welfare.split()))])
        row = ["", ""] if welfare == last else [shown, f"{tables.no_data[space, welfare]:.4f}"]
        row.append(_THRESHOLDS.get(threshold, threshold))
        for key in (Key(source, space, welfare, *column, threshold) for column in columns):
            value = f"{tables.values[key]:.4f}" if key in tables.values else ""
            row.append(f"{value} ({beside[key]})" if value and beside else value)
        rows = [*rows, row]
        last = welfare
    return _Sheet(f"Table {name}. {_TITLES[source]}" + (f", {_SAMPLES[sample]}" if sample else ""), rows)


def _aligned(rows: list[list[str]]) -> list[list[str]]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [[entry.ljust(width) for entry, width in zip(row, widths, strict=True)] for row in rows]


def as_text(tables: PaperTables) -> str:
    """Format the paper's Tables 2 to 5 as plain text, each of our entries with the published one in brackets."""
    lines = []
    beside = published()
    for name in _EXCERPTS:
        sheet = _sheet(tables, name, beside)
        lines += [sheet.title, *("  ".join(row).rstrip() for row in _aligned(sheet.rows)), ""]
    lines += [_KEY, _label(tables)]
    lines.append("The no-data values use the restriction on states; the paper's repeat the unrestricted ones.")
    return "\n".join([*lines, f"Logit fits that did not converge: {tables.unconverged}."])


def _markdown(sheet: _Sheet, note: str) -> str:
    header, *body = _aligned(sheet.rows)
    rows = [header, ["-" * len(entry) for entry in header], *body]
    return "\n".join([f"# {sheet.title}", "", *(f"| {' | '.join(row)} |" for row in rows), "", note, ""])


def _latex(sheet: _Sheet, note: str) -> str:
    header, *body = sheet.rows
    groups = "".join(rf" & \multicolumn{{{len(PREDICTORS)}}}{{c}}{{{name}}}" for name in _SAMPLES.values())
    header = [entry.split(",")[0] for entry in header]
    lines = [
        r"\begin{table}",
        r"\centering\scriptsize\setlength{\tabcolsep}{3pt}",
        rf"\caption{{{sheet.title.split('. ', 1)[1]}. {note}}}",
    ]
    lines += [rf"\begin{{tabular}}{{lrl{'r' * (len(header) - 3)}}}", r"\hline", rf" & &{groups} \\"]
    for row in [header, *body]:
        if row[0] and row is not header:
            lines.append(r"\hline")
        lines += [" & ".join(row).replace("1 - U", "$1 - U$") + r" \\"]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def write_files(tables: PaperTables, folder: Path) -> None:
    text = io.StringIO()
    figures = published()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*Key._fields, "published", "value", "method"])
    for key, value in tables.values.items():
        simulated = tables.draws is not None and key.sample != "limit"
        method = f"plain maximum of {tables.draws} draws" if simulated else "exact on the grid"
        writer.writerow([*key, figures[key], f"{value:.10f}", method])
    contents = {"tables.csv": text.getvalue()}
    for name in _TITLES:
        sheet = _sheet(tables, name)
        contents[f"{name}.md"] = _markdown(sheet, _label(tables))
        contents[f"{name}.tex"] = _latex(sheet, _label(tables))
    write_together(folder, contents)
