"""The `predthresh` command. Nothing heavy is imported until a subcommand runs."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from predthresh_jax import __version__
from predthresh_jax._app import process
from predthresh_jax._app.analysis.options import add_analysis_options, analysis_keywords
from predthresh_jax._app.data.options import add_data_options, add_file_options, data_keywords
from predthresh_jax._app.data.words import plural, split_list
from predthresh_jax._errors import InputError
from predthresh_jax._text import printable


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


def _analyze(args: argparse.Namespace) -> int:
    keywords = {**data_keywords(args), **analysis_keywords(args)}
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
    from predthresh_jax._app.analysis.run import analyze

    with process.stdout_to_stderr():
        analysis = analyze(**keywords, dtype=args.dtype)
    written = analysis.save(args.out) if args.out else []
    print(analysis.to_json() if args.json else analysis)
    if written:
        print(f"Wrote {', '.join(path.name for path in written)} to {args.out}.", file=sys.stderr)
    return 0


def _apply(args: argparse.Namespace) -> int:
    from predthresh_jax._app.analysis.applying import as_typed, load_treatments, with_treatments
    from predthresh_jax._app.data.table import read_table

    if args.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {args.decimal!r}.")
    treatments, columns = load_treatments(args.analysis), args.columns and split_list(args.columns)
    table = read_table(
        args.file, columns=columns, encoding=args.encoding, sheet=args.sheet, only=treatments.columns, keep_whole=True
    )
    assert table.whole is not None
    chosen, misfits = treatments.of(table.whole, args.decimal, table.separator == ";", args.otherwise)
    text = as_typed(with_treatments(table.whole, chosen, args.column))
    if sys.stdout.isatty():
        text = "\n".join(map(printable, text.split("\n")))
    elif isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(text)
    for note in (*table.notes, *(f"Left out {count:,} row(s): {reason}." for reason, count in table.dropped.items())):
        print(printable(note), file=sys.stderr)
    if args.otherwise:
        print(f"{plural(misfits, 'row')} fit no cell, and got {args.otherwise}.", file=sys.stderr)
    return 0


def _check(args: argparse.Namespace) -> int:
    from predthresh_jax._app.check import check

    return 0 if check(args.dtype) else 1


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
    add_data_options(analyze)
    add_analysis_options(analyze)
    analyze.set_defaults(run=_analyze)

    apply = commands.add_parser("apply", help="give new rows the treatments of an analysis, as CSV")
    apply.add_argument("analysis", type=Path, metavar="ANALYSIS.json", help="from analyze --out or --json")
    apply.add_argument("file", metavar="FILE", help="rows with the same covariates")
    apply.add_argument(
        "--column", default="treatment", metavar="NAME", help="the name of the new column (default: treatment)"
    )
    apply.add_argument("--otherwise", choices=["A", "B"], help="the treatment of a row that fits no cell")
    add_file_options(apply)
    apply.set_defaults(run=_apply, no_cache=True)

    check = commands.add_parser("check", parents=[shared], help="show the devices, and verify known values on them")
    check.set_defaults(run=_check)
    return parser


def run() -> int:
    """The entry point. It tunes the process, which `main` leaves alone, for one short run."""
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
    args = _parser().parse_args(argv)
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
