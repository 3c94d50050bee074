"""Stata and Parquet files, whose columns have names and types of their own."""

import io
import re
import warnings

import pandas as pd

from predthresh_jax._errors import InputError

# Before Stata 13: the format's number (102 to 115), the byte order, and the file type, which is 1.
_STATA, _PARQUET = rb"<stata_dta>|[\x66-\x73](?:[\x01\x02]\x01|\x00\x01\x00)", rb"PAR1[\x00-\x08\x15]"


def _labelled(raw: bytes, names: list[str]) -> dict[str, pd.Series]:
    """The columns that have value labels. pandas refuses one that has a label twice, which then keeps its codes."""
    try:
        frame = pd.read_stata(io.BytesIO(raw), columns=names, order_categoricals=False)
    except ValueError:
        half = len(names) // 2
        return _labelled(raw, names[:half]) | _labelled(raw, names[half:]) if half else {}
    return {name: frame[name].astype(object) for name in frame.select_dtypes("category")}


def _read_stata(raw: bytes) -> pd.DataFrame:
    """Value labels become plain text, as when Stata exports them: their codes need not be an order of risk."""
    with warnings.catch_warnings(action="ignore"):
        frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
        for name, labels in _labelled(raw, list(frame.columns)).items():
            numbers = frame[name].to_numpy().astype(str).astype(float)  # so that a float32 0.7 stays 0.7
            frame[name] = labels.where(labels.map(type).eq(str), numbers)
    return frame


def _read_parquet(raw: bytes) -> pd.DataFrame:
    frame = pd.read_parquet(io.BytesIO(raw))
    return frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)


def read_typed(raw: bytes) -> pd.DataFrame | None:
    """With rows numbered from 1. None for any other kind of file."""
    if not (is_stata := bool(re.match(_STATA, raw))) and not re.match(_PARQUET, raw):
        return None
    kind = "a Stata file" if is_stata else "a Parquet file"
    try:
        frame = _read_stata(raw) if is_stata else _read_parquet(raw)
    except ImportError:
        raise InputError(f"It is {kind}, which needs pyarrow: pip install pyarrow. Or export it as CSV.") from None
    except Exception as error:  # a damaged file can fail anywhere in these readers
        raise InputError(f"It is {kind} that cannot be read ({error}). Export it as CSV.") from error
    if not len(frame):
        raise InputError(f"It is {kind} with no rows of data.")
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
