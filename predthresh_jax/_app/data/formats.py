"""Recognise unsupported file formats by their first bytes, and tell the user how to convert them."""

import io
import re
import zipfile
import zlib
from contextlib import suppress

from predthresh_jax._errors import InputError

ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_HEAD_BYTES = 4096  # A file's kind shows at its start.
_UNPACK = "Unpack it, and give the CSV, TSV or xlsx file inside."
_SAVE = "Save it as xlsx or CSV."


def _export(reader: str, how: str = "") -> str:
    return f"Export it as CSV{how and f' ({how})'}, or in Python pass pandas.{reader}(...) to analyze."


# Each pattern is long enough, or has a byte that text lacks, so that no column's name can match it.
_FORMATS = (
    (rb"\$FL[23]@\(#\)|.{40}ASCII SPSS PORT FILE", "an SPSS file", _export("read_spss")),
    (
        rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}|\*\*COMPRESSED\*\*",
        "a SAS file",
        _export("read_sas", "in SAS, proc export"),
    ),
    (rb"RD[ABX][23]\n|[BX]\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n", "an R data file", "Export it with write.csv."),
    (rb"ARROW1\x00|FEA1\x00", "a Feather or Arrow file", _export("read_feather")),
    (rb"\x80[\x02-\x05]", "a Python pickle", "Export it as CSV, or in Python pass its DataFrame to analyze."),
    (rb"SQLite format 3\x00", "an SQLite database", _export("read_sql")),
    (rb"\x00\x01\x00\x00Standard (?:Jet|ACE) DB", "an Access database", "Export the table as xlsx or CSV."),
    (rb"\x89HDF\r\n", "an HDF5 file", _export("read_hdf")),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", "Export it as CSV with writetable."),
    (rb"\x93NUMPY", "a NumPy array", "Export it as CSV, or in Python pass it to analyze as a DataFrame."),
    (rb'\s*(?:\[\s*)?\{\s*"[^"\n]*"\s*:', "a JSON file", _export("read_json")),
    (rb"(?i)\s*<(?:!doctype html|html[ >]|table[ >]|\?xml )", "an HTML or XML file", _SAVE),
    (rb"\xd0\xcf\x11\xe0", "an old xls file, or has a password", "Save it as xlsx or CSV, with none."),
    (ZIP + rb".{26}mimetypeapplication/vnd\.oasis", "an OpenDocument (ods) file", _SAVE),
    (rb"%PDF-", "a PDF document", "Give the table that it was made from, as xlsx or CSV."),
    (rb"\x89PNG|\xff\xd8\xff", "an image", "Give the table that it shows, as xlsx or CSV."),
    (_GZIP, "compressed with gzip", _UNPACK),
    (rb"BZh[1-9]1AY&SY", "compressed with bzip2", _UNPACK),
    (rb"\xfd7zXZ\x00", "compressed with xz", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
    (rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb".{257}ustar(?:\x00|  \x00)", "a tar archive", _UNPACK),
)
_ZIP_MEMBERS = {
    "xl/workbook.bin": ("a binary workbook (xlsb)", _SAVE),
    "word/document.xml": ("a Word document", "Copy its table to a spreadsheet, and save that as xlsx or CSV."),
    "Index/Document.iwa": ("an Apple Numbers file", "Export it as xlsx or CSV."),
}


def refuse_other_formats(raw: bytes) -> None:
    """Raise an error that names the file's kind, if it is known to be neither delimited text nor xlsx."""
    head = raw[:_HEAD_BYTES]
    if found := _by_first_bytes(_inside_gzip(head)) or _by_first_bytes(head) or _by_zip_members(raw):
        kind, advice = found
        raise InputError(f"It is {kind}. {advice}")


def _by_first_bytes(head: bytes) -> tuple[str, str] | None:
    """The kind of unsupported file that starts with these bytes, and advice on converting it; or else None."""
    return next(((kind, advice) for pattern, kind, advice in _FORMATS if re.match(pattern, head, re.DOTALL)), None)


def _inside_gzip(head: bytes) -> bytes:
    """Decompress the start of a gzip file, or return no bytes if it is not one.

    R compresses its data files with gzip, and advice to unpack one would not help.
    """
    if head.startswith(_GZIP):
        with suppress(zlib.error):
            return zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(head, _HEAD_BYTES)
    return b""


def _by_zip_members(raw: bytes) -> tuple[str, str] | None:
    """The kind of unsupported zip file that its members' names show, and advice on converting it; or else None."""
    if not raw.startswith(ZIP):
        return None
    try:
        members = zipfile.ZipFile(io.BytesIO(raw)).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return None  # The reader of workbooks reports the damage.
    known = next((found for member, found in _ZIP_MEMBERS.items() if member in members), None)
    return known or (None if "[Content_Types].xml" in members else ("a zip archive", _UNPACK))
