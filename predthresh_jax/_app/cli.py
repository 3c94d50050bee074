"""The `predthresh` command. Nothing heavy is imported until a subcommand runs."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from predthresh_jax import __version__
from predthresh_jax._app import options, process
from predthresh_jax._app.data.words import plural, split_list
from predthresh_jax._app.flags import add_flags, keywords_of, with_negative_payoffs
from predthresh_jax._common.text import printable
from predthresh_jax._errors import InputError

if TYPE_CHECKING:
    from predthresh_jax._app.analysis.result import Analysis
    from predthresh_jax._app.cut.result import ScoreCut

_DATA_FILE = "a text, xlsx, Stata or Parquet file, or a folder of Parquet parts: one row a person, or counts"


def _reproduce(args: argparse.Namespace) -> int:
    from predthresh_jax._app.paper import experiment, layout

    if args.seed is not None and args.draws is None:
        raise InputError("--seed needs --draws: without it every entry is exact, and nothing is drawn.")
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
    tables = experiment.compute(args.draws, args.seed or 0, args.dtype, progress=sys.stderr.isatty())
    if args.out:
        layout.write_files(tables, args.out)
    print(layout.as_text(tables))
    if args.out:
        print(f"Wrote tables.csv and Tables SA1 to SA6 (.md and .tex) to {args.out}.")
    return 0


def _show(result: "Analysis | ScoreCut", args: argparse.Namespace) -> int:
    with process.stdout_to_stderr():  # parts of an analysis are computed lazily, and only now
        written = result.save(args.out) if args.out else []
        text = result.to_json() if args.json else str(result)
    print(text)
    if written:
        print(f"Wrote {', '.join(path.name for path in written)} to {args.out}.", file=sys.stderr)
    return 0


def _analyze(args: argparse.Namespace) -> int:
    keywords = keywords_of(args, options.ANALYZE)
    options.check_bounds(keywords)
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
    from predthresh_jax._app.analysis.run import analyze

    with process.stdout_to_stderr():
        analysis = analyze(args.file, **keywords, dtype=args.dtype, progress=True, warn=False)  # it prints warnings
    return _show(analysis, args)


def _cut(args: argparse.Namespace) -> int:
    keywords = keywords_of(args, options.CUT)
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
    from predthresh_jax._app.cut.run import cut_score

    return _show(cut_score(args.file, **keywords, warn=False), args)


def _apply(args: argparse.Namespace) -> int:
    from predthresh_jax._app.data.new_rows import Placing, as_typed, with_treatments
    from predthresh_jax._app.data.table import read_table
    from predthresh_jax._app.stored import load_rule

    if args.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {args.decimal!r}.")
    rule = load_rule(args.analysis)
    columns = args.columns and split_list(args.columns)
    table = read_table(
        args.file, columns=columns, encoding=args.encoding, sheet=args.sheet, only=rule.columns, keep_whole=True
    )
    assert table.whole is not None
    point_may_group = table.separator == ";" or rule.decimal == ","
    chosen, misfits, warnings = rule.of(Placing(table.whole, args.decimal, point_may_group, args.otherwise))
    text = as_typed(with_treatments(table.whole, chosen, args.column))
    if sys.stdout.isatty():
        text = "\n".join(map(printable, text.split("\n")))
    elif isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(text)
    for note in (*table.notes, *(f"Left out {count:,} row(s): {reason}." for reason, count in table.dropped.items())):
        print(printable(note), file=sys.stderr)
    for warning in warnings:
        print(f"Warning: {printable(warning)}", file=sys.stderr)
    if args.otherwise:
        print(f"{plural(misfits, 'row')} fit no cell, and got {args.otherwise}.", file=sys.stderr)
    return 0


def _check(args: argparse.Namespace) -> int:
    from predthresh_jax._app.check import check

    return 0 if check(args.dtype) else 1


def _add_output(parser: argparse.ArgumentParser, files: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help=f"write {files} here")
    add("--json", action="store_true", help="print one JSON object instead of text")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="predthresh", description="Maximum regret of treating when a predicted risk passes a threshold."
    )
    parser.add_argument("--version", action="version", version=f"predthresh_jax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--dtype", choices=["float32", "float64"], help="default: float64, or float32 on a TPU")
    shared.add_argument("--no-cache", action="store_true", help="keep no compiled programs in your cache folder")

    reproduce = commands.add_parser("reproduce", parents=[shared], help="compute the tables of the paper")
    reproduce.add_argument("--out", type=Path, metavar="DIR", help="also write tables.csv and Tables SA1 to SA6 here")
    reproduce.add_argument("--draws", type=int, help="simulate N = 40 as the paper does (50), upward bias included")
    reproduce.add_argument("--seed", type=int, help="the seed of that simulation (default: 0)")
    reproduce.set_defaults(run=_reproduce)

    analyze = commands.add_parser("analyze", parents=[shared], help="recommend a rule for your own data")
    analyze.add_argument("file", metavar="FILE", help=_DATA_FILE)
    add_flags(analyze, options.ANALYZE)
    _add_output(analyze, "report.html, analysis.json, cells.csv and comparison.csv")
    analyze.set_defaults(run=_analyze)

    cut = commands.add_parser("cut", help="choose whom to treat by a score")
    cut.add_argument("file", metavar="FILE", help=_DATA_FILE)
    cut.add_argument("--no-cache", action="store_true", help="as for the other commands; this one never keeps a cache")
    add_flags(cut, options.CUT)
    _add_output(cut, "cut.json and report.html")
    cut.set_defaults(run=_cut, no_cache=True)

    apply = commands.add_parser("apply", help="give new rows the treatments of a cut or an analysis, as CSV")
    apply.add_argument("analysis", type=Path, metavar="RULE.json", help="from cut or analyze, with --out or --json")
    apply.add_argument("file", metavar="FILE", help="rows with the same covariates")
    apply.add_argument(
        "--column", default="treatment", metavar="NAME", help="the name of the new column (default: treatment)"
    )
    apply.add_argument("--otherwise", choices=["A", "B"], help="the treatment of a row that fits no cell")
    add_flags(apply, [options.FILE])
    apply.set_defaults(run=_apply, no_cache=True)

    check = commands.add_parser("check", parents=[shared], help="show the devices, verify known values, and time a job")
    check.set_defaults(run=_check)
    return parser


def run() -> int:
    """The command's entry point: tune the process for one short run, call `main`, and return its exit status."""
    process.keep_freed_memory()
    process.exit_soon_after_ctrl_c()
    gc.set_threshold(200_000)  # importing and tracing make many objects and almost no garbage
    try:
        return main()
    finally:
        gc.freeze()  # and a last collection would only delay the exit


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    args = _parser().parse_args(with_negative_payoffs(sys.argv[1:] if argv is None else argv))
    if not args.no_cache and "jax" not in sys.modules:
        process.use_compilation_cache()
    try:
        return args.run(args)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError) as error:
        print(f"predthresh: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return process.INTERRUPTED
