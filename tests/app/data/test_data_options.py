"""The command-line options, and the bundled counts against the raw file they came from."""

import argparse
import inspect
import subprocess
import sys
from pathlib import Path

import pytest
from counting import count_cells

import predthresh_jax as pt
from predthresh_jax._app import options
from predthresh_jax._app.analysis.request import Assumed, Request
from predthresh_jax._app.data.examples import mammography
from predthresh_jax._app.data.reading import Reading
from predthresh_jax._app.flags import add_flags, flags_of, keywords_of
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError

RAW = Path(__file__).resolve().parents[4] / "shared" / "data" / "mammographic_masses.data"
SETS = {
    "birads_age": (
        "--by birads --by age --bin age=60 --keep birads=4,5",
        [57, 62, 112, 189],
        [380, 166, 136, 205],
    ),
    "age": ("--by age --bin age=40,50,60,70 --keep birads=4", [4, 17, 36, 35, 27], [109, 120, 151, 118, 48]),
    "shape": ("--by shape", [38, 35, 45, 315], [224, 211, 95, 400]),
}


def keywords(*arguments):
    parser = argparse.ArgumentParser()
    for_data = options.ANALYZE[:3]
    parser.add_argument("data")
    add_flags(parser, for_data)
    args = parser.parse_args(arguments)
    return {"data": args.data, **keywords_of(args, for_data)}


def bundled(cells):
    frame = mammography(cells)
    return count_cells(frame, outcome="malignant", trials="masses", by=frame.columns[:-2])


@pytest.mark.parametrize("cells", SETS)
def test_bundled_counts(cells):
    counts = bundled(cells)
    assert (counts.events.tolist(), counts.n.tolist()) == SETS[cells][1:]
    counts.require_order()


def test_the_default_example_and_its_credit():
    frame = mammography()
    assert list(frame.columns) == ["birads", "age", "malignant", "masses"]
    assert "CC BY 4.0" in frame.attrs["credit"]
    with pytest.raises(InputError, match="'shape'"):
        mammography("margin")


@pytest.mark.skipif(not RAW.exists(), reason="the raw mammography file is not beside the repository")
@pytest.mark.parametrize("cells", SETS)
def test_the_raw_file_gives_the_bundled_counts(cells):
    common = "--columns birads,age,shape,margin,density,severity --outcome severity --drop-missing"
    counts = count_cells(**keywords(str(RAW), *common.split(), *SETS[cells][0].split()))
    assert counts.to_frame().equals(bundled(cells).to_frame())
    assert counts.covariates.tolist() == bundled(cells).covariates.tolist()
    assert (counts.event, counts.rows_read, counts.rows_used) == ("severity = 1", 961, counts.n.sum())


def parameters(*functions):
    return {name for function in functions for name in inspect.signature(function).parameters}


def test_every_option_of_analyze_has_a_field():
    assert parameters(pt.analyze) - {"data"} <= parameters(Request, Reading, Assumed, Settings)
    assert parameters(Request, Reading, Assumed) - {"reading", "assumed", "settings"} <= parameters(pt.analyze)


def test_every_option_has_a_flag():
    set_by_the_command = {"data", "warn", "progress", "dtype", "reading"}
    assert {flag.keyword for flag in flags_of(options.ANALYZE)} == parameters(pt.analyze) - set_by_the_command
    assert {flag.keyword for flag in flags_of(options.CUT)} == parameters(pt.cut_score, Reading) - set_by_the_command


def test_a_quoted_category_may_hold_a_comma():
    found = keywords("f", "--outcome", "y", "--by", "g", "--order", 'g = low, "mid, or so",high')
    assert found["order"] == {"g": ["low", "mid, or so", "high"]}


def test_bad_options(capsys):
    start = ["f", "--outcome", "y", "--by", "x"]
    with pytest.raises(InputError, match="age=40,50,60"):
        keywords(*start, "--bin", "40,50")
    with pytest.raises(InputError, match="twice"):
        keywords(*start, "--bin", "x=1", "--bin", "x=2")
    with pytest.raises(SystemExit):
        keywords(*start, "--outcome", "z")
    assert "only once" in capsys.readouterr().err


def test_options_load_without_pandas_or_jax():
    code = "import sys, predthresh_jax._app.cli; print({'pandas', 'jax'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
