"""The keyword arguments that the public calls share."""

from dataclasses import dataclass

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._common.placement import chosen_platform, lacks_float64
from predthresh_jax._devices.effort import FULL, Effort
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._types import DType, Method, StrPath

DEFAULT_DRAWS = 20_000
MOST_CHUNK = 1 << 22  # the largest chunk size, so that positions in a chunk stay exact in float32
_MOST_DRAWS = 10_000_000


def checked_dtype(dtype: DType) -> np.dtype:
    """Validate the `dtype` argument. None gives float64, or float32 on a device with no hardware for float64."""
    if dtype is None:
        return np.dtype(np.float32 if lacks_float64(chosen_platform()) else np.float64)
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise InputError(f"dtype is {checks.show(dtype)}; it must be 'float32' or 'float64'.")


@dataclass(frozen=True, kw_only=True)
class Settings:
    method: Method = "auto"
    draws: int | None = None
    seed: int = 0
    dtype: DType = None
    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: StrPath | None = None
    effort: Effort = FULL
    as_in_paper: bool = False  # simulate every state with `draws`, and take the plain maximum

    def __post_init__(self) -> None:
        checks.choice("method", self.method, ("auto", "exact", "monte_carlo"))
        checks.assign(self, seed=checks.count("seed", self.seed, 0), dtype=checked_dtype(self.dtype))
        for name, least, most in (("draws", 2, _MOST_DRAWS), ("chunk_size", 1, MOST_CHUNK)):
            if getattr(self, name) is not None:
                value = checks.count(name, getattr(self, name), least)
                if value > most:
                    raise TooLargeError(f"{name} is {value:,}; the limit is {most:,}.")
                checks.assign(self, **{name: value})
        if self.draws is not None and self.method == "exact":
            raise InputError(f"draws is {self.draws}, but method='exact' draws nothing. Leave one of them out.")
        if self.progress is not None:
            checks.assign(self, progress=checks.flag("progress", self.progress))
