"""The bundled example: counts of malignant breast masses."""

from importlib.resources import files
from typing import Literal, TypeAlias, get_args

import pandas as pd

from predthresh_jax._app.data.words import listing
from predthresh_jax._errors import InputError

MammographyCells: TypeAlias = Literal["birads_age", "age", "shape"]


def mammography(cells: MammographyCells = "birads_age") -> pd.DataFrame:
    """Counts of one hospital's biopsied breast masses: the covariates, `malignant` and `masses`.

    The data hold no welfare values, so any welfare used with them is illustrative. The credit, which must go
    with the counts, is in `.attrs["credit"]`.

    Args:
        cells: "birads_age" for BI-RADS 4 and 5, each under 60 and from 60; "age" for BI-RADS 4 in five age
            groups; or "shape" for shapes 1 to 4.

    Returns:
        A DataFrame with a row for each cell, for `analyze(..., outcome="malignant", trials="masses")`.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.mammography("shape")
           shape  malignant  masses
        0      1         38     224
        1      2         35     211
        2      3         45      95
        3      4        315     400
    """
    if cells not in get_args(MammographyCells):
        raise InputError(f"cells must be one of {listing(get_args(MammographyCells))}, not {cells!r}.")
    folder = files(__package__) / "mammography"
    with (folder / f"{cells}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    if "age" in frame:
        frame["age"] = pd.Categorical(frame["age"], categories=frame["age"].unique(), ordered=True)
    frame.attrs["credit"] = " ".join((folder / "CREDIT.txt").read_text(encoding="utf-8").split())
    return frame
