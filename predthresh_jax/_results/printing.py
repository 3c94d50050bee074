"""How results print."""

import html
from dataclasses import fields
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from predthresh_jax._common import checks

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, ArrayLike]

_MOST_SHOWN: dict = {"max_rows": 30, "max_cols": 16}


class Printable:
    """A frozen result that prints as a sentence, a table and notes, in text and in notebooks."""

    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            if isinstance(value := getattr(self, field.name), np.ndarray):
                checks.assign(self, **{field.name: checks.frozen(value, value.dtype)})

    def _sentence(self) -> str:
        raise NotImplementedError

    def _columns(self) -> Columns:
        raise NotImplementedError

    def to_frame(self) -> "pd.DataFrame":
        """The printed table as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self._columns())

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False, float_format="{:.4g}".format, **_MOST_SHOWN)
        return "\n".join([self._sentence(), table, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(index=False, float_format="{:.4g}".format, **_MOST_SHOWN)
        notes = "".join(f"<p>Note: {html.escape(note)}</p>" for note in self.notes)
        return f"<p>{html.escape(self._sentence())}</p>{table}{notes}"
