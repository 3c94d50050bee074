"""A progress bar that costs nothing until it is shown."""

import sys
import time
from types import TracebackType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_PATIENCE = 2.0  # seconds before a bar appears unasked


def someone_watches() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """A progress bar, as a context manager. `show=None` shows it for long runs on a terminal or in a notebook."""

    def __init__(self, total: float, unit: str, show: bool | None) -> None:
        self.total = total
        self.unit = unit
        self.done = 0.0
        wanted = someone_watches() if show is None else show
        self._from = time.monotonic() + (_PATIENCE if show is None else 0) if wanted else float("inf")
        self._bar: tqdm | None = None

    def advance(self, amount: float = 1) -> None:
        self.done += amount
        if self._bar is None and time.monotonic() >= self._from:
            from tqdm import tqdm

            self._bar = tqdm(total=self.total, unit=f" {self.unit}", unit_scale=self.total > 1e4, leave=False)
        if self._bar is not None:
            self._bar.update(int(min(self.done, self.total)) - self._bar.n)

    def __enter__(self) -> "Progress":
        self.advance(0)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._bar is not None:
            self._bar.close()


def say(what: str, wanted: bool | None) -> None:
    """Print a progress message to standard error. If `wanted` is None, print only on a terminal or in a notebook."""
    if someone_watches() if wanted is None else wanted:
        print(f"{what}...\n", end="", file=sys.stderr, flush=True)  # one write, so that threads do not interleave
