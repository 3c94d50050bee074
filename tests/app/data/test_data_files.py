"""Files as people save them give the clean file's counts, or an error that names the cause."""

import codecs

import openpyxl
import pytest
from counting import count_cells

from predthresh_jax._app.data.table import read_table
from predthresh_jax._errors import InputError

HEADER = "site,dose,sick\n"
BODY = "Genève,0.5,yes\nGenève,0.5,no\nGenève,1.25,yes\nBern,0.5,no\nBern,1.25,yes\nBern,1.25,yes\n"
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [["site", "dose", "sick"]] + [
    [site, float(dose), sick == "yes"] for site, dose, sick in (line.split(",") for line in BODY.split())
]


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "data"
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def count(path, **options):
    return count_cells(path, outcome="sick", by=["site", "dose"], **options)


def assert_clean(counts):
    assert [site.lower() for site in counts.levels[counts.by[0]]] == ["bern", "bern", "genève", "genève"]
    assert counts.covariates.tolist() == [[0, 0.5], [0, 1.25], [1, 0.5], [1, 1.25]]
    assert counts.n.tolist() == [1, 2, 2, 1]
    assert counts.events.tolist() == [0, 2, 1, 1]
    assert counts.rows_used == 6


SAME = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "ctrl-z": CLEAN + "\x1a",
    "no last line end": CLEAN.rstrip(),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": CLEAN.replace("0.5", '"0,5"').replace("1.25", '"1,25"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "spaces": CLEAN.replace(",", " ,\u00a0").replace("\n", " \n"),
    "spaces around quotes": CLEAN.replace("Bern", ' "Bern" '),
    "full-width": CLEAN.replace("Bern,0.5", "Ｂｅｒｎ,０．５"),
    "capitals": CLEAN.upper(),
    "mixed spellings": CLEAN.replace("Bern,0.5,no", "BERN\u200b,.50,FALSE").replace("è", "e\u0300", 1),
    "trailing separators": HEADER + BODY.replace("\n", ",\n"),
    "unnamed index": "," + CLEAN.replace("\n", "\n7,", 6),
    "unused duplicates": "x,x," + CLEAN.replace("\n", "\n?,,", 6),
    "workbook": {"data": ROWS},
}


@pytest.mark.parametrize("name", SAME)
def test_same_as_the_clean_file(save, name):
    counts = count(save(SAME[name]))
    assert_clean(counts)
    assert (counts.rows_read, counts.dropped, counts.notes) == (6, {}, ())


@pytest.mark.parametrize(
    ("content", "dropped"),
    [
        ("Trial, by site, in 2024\n\n" + CLEAN, {"above the table": 1, "empty": 1}),
        ("Trial, 2024;;\n" + EUROPEAN, {"above the table": 1}),
        ("\n" + CLEAN.replace("no\n", "no\n , ,\n") + "\n", {"empty": 4}),
        (CLEAN.replace("no\n", "no\n\ufeff" + HEADER, 1), {"repeated header": 1}),
        (CLEAN + "\nSource: clinic\nPage 1\n", {"empty": 1, "below the table": 2}),
        ({"a": [["Trial"], [], *([None, *row] for row in ROWS)]}, {"above the table": 1, "empty": 1}),
    ],
)
def test_other_rows_are_counted(save, content, dropped):
    counts = count(save(content))
    assert_clean(counts)
    assert counts.dropped == dropped


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (" , \n", {}, "empty"),
        (HEADER, {}, "no rows"),
        (BODY, {}, "no column 'sick'.*--columns"),
        (CLEAN.replace("sick", "sicks"), {}, "Did you mean 'sicks'"),
        (CLEAN.replace(",", ":"), {}, "only one column"),
        ("Sick," + CLEAN.replace("\n", "\nno,", 6), {}, "Columns 1 and 4 have the same name"),
        (CLEAN + "Bern,0,5,no\n", {}, "Line 8 has 4 fields"),
        ("sep=,\n" + CLEAN + "Bern,no\n", {}, "Line 9 has 2 fields"),
        ("site,dose,sick,note\nBern,1,0,\nBern,1,1,0,\n", {}, "Line 3 has 5 fields"),
        (CLEAN.replace("Bern", '"Bern', 1), {}, "line 5 has a quotation mark"),
        ('site,dose,sick,note\nBern,1,0,"\nBern,1,1,"\n', {}, "Lines 2 to 3 look like separate rows"),
        ("Title\n" + CLEAN + "Bern,?,no\n", {}, r"'dose' in 1 row \(first on line 9\)"),
        (CLEAN.encode() + BODY.encode("cp1252"), {}, "Line 8 is not UTF-8"),
        (CLEAN + "\0\0", {}, "zero bytes"),
        (CLEAN.encode("utf-16"), {"encoding": "cp1252"}, "byte-order mark"),
        (CLEAN, {"encoding": "klingon"}, "not a known encoding"),
        (CLEAN, {"sheet": "a"}, "--sheet is for workbooks"),
        (BODY, {"columns": ["site", "dose"]}, "2 names, but the file has 3 columns"),
        (BODY, {"columns": ["site", "dose", "sick", "x"]}, "4 names, but the file has 3 columns"),
        (EUROPEAN.replace("0,5", "0.5"), {}, "mixes decimal points and decimal commas"),
        (EUROPEAN, {"decimal": "."}, "decimal mark given"),
        (b"\xd0\xcf\x11\xe0\0", {}, "xls"),
        (b"PK\x03\x04broken", {}, "damaged"),
        ({"a": ROWS, "b": ROWS}, {}, "'a', 'b'. Choose one with --sheet"),
        ({"a": ROWS}, {"sheet": "b"}, "no sheet 'b'"),
        ({"a": ROWS}, {"encoding": "utf-8"}, "--encoding is for text files"),
        ({"a": [*ROWS, ["Bern", "#DIV/0!", True]]}, {}, "missing: 'dose'"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_errors_name_the_cause(save, content, options, message):
    with pytest.raises(InputError, match=message):
        count(save(content), **options)


def test_no_such_file(tmp_path):
    with pytest.raises(InputError, match="Cannot read .*absent.csv"):
        count(tmp_path / "absent.csv")


def test_an_assumed_code_page_is_noted(save):
    counts = count(save(CLEAN.encode("cp1252")))
    assert_clean(counts)
    assert "Windows-1252" in counts.notes[0]
    counts = count(save(CLEAN.encode("cp850")), encoding="cp850")
    assert_clean(counts)
    assert not counts.notes


@pytest.mark.parametrize("content", [BODY, CLEAN, "Title\n" + BODY, {"a": ROWS[1:]}])
def test_columns_name_a_headerless_file(save, content):
    assert_clean(count(save(content), columns=["site", "dose", "sick"]))


def test_sheets(save):
    assert_clean(count(save({"old": ROWS[:3], "New": ROWS}), sheet="new"))
    counts = count(save({"about": [["A trial"]], "data": ROWS}))
    assert_clean(counts)
    assert "'data'" in counts.notes[0]


def test_an_optional_last_column_may_be_left_off(save):
    counts = count(save("site,dose,sick,note\n" + BODY.replace("no\n", 'no,"seen\ntwice"\n')))
    assert_clean(counts)
    assert "2 rows, first on line 3" in counts.notes[0]
    assert "4 short rows, first on line 2" in counts.notes[1]


@pytest.mark.parametrize(("text", "decimal"), [("1,200", "."), ("1.200", ",")])
def test_thousands_are_never_guessed(save, text, decimal):
    path = save(f"x\tsick\tn\n1\t3\t{text}\n2\t4\t50\n")
    with pytest.raises(InputError, match="--decimal"):
        count_cells(path, outcome="sick", by="x", trials="n")
    assert count_cells(path, outcome="sick", by="x", trials="n", decimal=decimal).n.tolist() == [1200, 50]


def test_the_decimal_mark_does_not_touch_number_cells(save):
    path = save({"a": [["x", "sick"], [1.234, 1], ["2,5", 0]]})
    assert count_cells(path, outcome="sick", by="x", decimal=",").covariates.tolist() == [[1.234], [2.5]]


def test_read_table(save):
    table = read_table(save("A title\n\n Name ;x;\n a ;0,5;\n\nb;?;\n"))
    assert table.frame.to_dict("index") == {4: {"Name": "a", "x": "0,5"}, 6: {"Name": "b", "x": "?"}}
    assert table.dropped == {"above the table": 1, "empty": 2}
    with pytest.raises(InputError, match="--columns"):
        read_table(save("1,?\n3,4\n"))
    with pytest.raises(InputError, match="same name"):
        read_table(save("a,A\n3,4\n"))
