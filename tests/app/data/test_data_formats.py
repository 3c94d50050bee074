"""Files of other kinds are refused by name, and narrow floats mean the decimals that they print as."""

import gzip
import sqlite3
from contextlib import closing

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from counting import count_cells

from predthresh_jax._errors import InputError

FRAME = pd.DataFrame({"dose": [0.1, 0.7, 0.7, 0.9], "y": [0, 1, 0, 1]})
R_DATA = b"X\n\0\0\0\3\0\4\3\1"


def refusal(path):
    with pytest.raises(InputError) as error:
        count_cells(path, outcome="y", by="dose")
    return str(error.value).removeprefix(str(path))


@pytest.mark.parametrize("version", [114, 117, 118, 119])
@pytest.mark.parametrize("byteorder", ["<", ">"])
def test_stata(tmp_path, version, byteorder):
    FRAME.to_stata(tmp_path / "data", version=version, byteorder=byteorder)
    found, clean = (count_cells(data, outcome="y", by="dose").to_frame() for data in (tmp_path / "data", FRAME))
    (tmp_path / "data").write_bytes((tmp_path / "data").read_bytes()[:150])
    message = refusal(tmp_path / "data")
    assert found.equals(clean) and "a Stata file that cannot be read" in message and "encoding" not in message


def to_sqlite(path):
    with closing(sqlite3.connect(path)) as database:
        FRAME.to_sql("people", database)


@pytest.mark.parametrize(
    ("name", "write", "kind"),
    [
        ("a.csv.gz", FRAME.to_csv, "gzip"),
        ("a.csv.bz2", FRAME.to_csv, "bzip2"),
        ("a.csv.xz", FRAME.to_csv, "xz"),
        ("a.csv.zip", FRAME.to_csv, "zip archive"),
        ("a.csv.tar", FRAME.to_csv, "tar archive"),
        ("a", FRAME.to_pickle, "pickle"),
        ("a", FRAME.to_json, "JSON"),
        ("a", FRAME.to_html, "HTML"),
        ("a", FRAME.to_feather, "Feather"),
        ("a", to_sqlite, "SQLite"),
        ("a.npy", lambda path: np.save(path, FRAME), "NumPy"),
    ],
)
def test_written_files(tmp_path, name, write, kind):
    if kind == "Feather":
        pytest.importorskip("pyarrow")
    write(tmp_path / name)
    assert kind in refusal(tmp_path / name)


@pytest.mark.parametrize(
    ("start", "kind"),
    [
        (b"\x69\x02\x01\x00", "Stata"),
        (b"$FL2@(#) IBM SPSS", "SPSS"),
        (b"$FL3@(#) IBM SPSS", "SPSS"),
        (bytes(12) + b"\xc2\xea\x81\x60", "SAS"),
        (b"HEADER RECORD*******LIBRARY", "SAS"),
        (R_DATA, "R data"),
        (gzip.compress(R_DATA, mtime=0), "R data"),
        (gzip.compress(b"RDX3\n" + R_DATA, mtime=0), "R data"),
        (b"%PDF-1.7", "PDF"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_first_bytes(tmp_path, start, kind):
    (tmp_path / "data").write_bytes(start + bytes(100))
    assert kind in refusal(tmp_path / "data")


@pytest.mark.parametrize("name", ["PAR1", "BZh1", "FEA1", "X", "RDX2", "{a}", "sā"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_a_column_name_is_not_a_format(tmp_path, name, encoding):
    FRAME.rename(columns={"dose": name}).to_csv(tmp_path / "data", index=False, encoding=encoding)
    assert count_cells(tmp_path / "data", outcome="y", by=name).n.tolist() == [1, 2, 1]


@pytest.mark.parametrize("container", [np.array, jnp.array, pd.Series, pd.Index, pd.array])
def test_float32_options(container):
    def narrow(*values):
        return container(np.array(values, dtype=np.float32))

    def count(**options):
        return count_cells(FRAME, outcome="y", by="dose", **options)

    assert count(bins={"dose": narrow(0.7, 0.9)}).labels[1] == "dose: 0.7 to under 0.9"
    assert count(keep={"dose": narrow(0.1, 0.7)}).n.tolist() == [1, 2]
    assert count(order={"dose": narrow(0.7, 0.9, 0.1)}).n.tolist() == [2, 1, 1]


@pytest.mark.parametrize("scalar", [np.float32, jnp.float32, lambda value: np.array(value, np.float32)])
def test_float32_scalars(scalar):
    assert count_cells(FRAME, outcome="y", by="dose", bins={"dose": scalar(0.9)}).n.tolist() == [3, 1]
    assert count_cells(FRAME, outcome="dose", by="y", keep="dose>0.5", event=scalar(0.7)).events.tolist() == [1, 1]
    words = FRAME.assign(y=["no", "yes", "no", "yes"])
    assert count_cells(words, outcome="y", by="dose", event=scalar(1)).events.tolist() == [0, 1, 1]


NARROW = FRAME["dose"].to_numpy(np.float32)


@pytest.mark.parametrize(
    "column",
    [
        NARROW,
        NARROW.astype(np.float16),
        pd.array(NARROW, "Float32"),
        pd.Series(list(NARROW), dtype=object),
        pd.Categorical(NARROW),
        pd.Categorical(NARROW, ordered=True),
    ],
    ids=["float32", "float16", "nullable", "objects", "categories", "ordered"],
)
def test_float32_columns(column):
    frame = FRAME.assign(dose=column)
    assert count_cells(frame, outcome="y", by="dose").labels == ("dose: 0.1", "dose: 0.7", "dose: 0.9")
    assert count_cells(frame, outcome="y", by="dose", bins={"dose": 0.7}).n.tolist() == [1, 3]
    assert count_cells(frame, outcome="y", by="dose", keep="dose>=0.7").n.tolist() == [2, 1]
