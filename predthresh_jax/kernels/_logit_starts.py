"""Starting curves for the least-squares logit on one covariate. Each kind finds minima that others miss."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax.kernels._arrays import AnyArray, SameArray, namespace, ratio, total
from predthresh_jax.kernels._linear import mix
from predthresh_jax.kernels._newton import start_index, to_index

Starts = tuple[Array, Array, Array]  # origin, a and b of sigmoid(a + b (x − origin)), each [starts, batch]

# The scan tries the curves that have two of these log odds at a pair of cells. They span risks from 2% to 98%.
_INDICES = (-4.0, -2.0, -0.7, 0.7, 2.0, 4.0)
_SCAN = np.array([(low, high) for low in _INDICES for high in _INDICES if low < high])
# The most cells for which every pair is tried. The pairs grow with the square, so with more only some are.
_ALL_PAIRS = 8
# How many places apart, in the order of x, the two cells of a pair that is tried may be.
_GAPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
# How many bands of slopes the scan has, by the number of cells. Each divides len(_SCAN).
_BANDS = (1, 1, 1, 1, 1, 5, 5, 5, 5, 15)
_STEEP = 5.0  # log odds of a risk within 1% of 0 or 1: near a step function, but with a gradient left to follow
_LOSS_UNITS = 2**29  # integer units in a loss of 1, when losses are ranked as integers: within int32 with room to spare


class Tables(NamedTuple):
    """The arrays for a logit fit on one covariate that depend only on that covariate, and not on the sample.

    They describe the candidates: step functions, curves through a pair of cells, and a fixed grid of curves to scan.
    """

    pooling: AnyArray  # [cells, cells]: the matrix that averages over the cells that share an x
    middle: AnyArray  # [steps, 1]: the x at which each step function jumps, the rising ones first
    before: AnyArray  # [steps, cells]: 1 where the step is 0
    after: AnyArray  # [steps, cells]: 1 where it is 1
    origin: AnyArray  # [pairs, 1]: the x midway between each pair of cells
    to_a: AnyArray  # [pairs, cells]: maps the cells' log odds to the intercept a of the curve through each pair
    to_b: AnyArray  # the same for its slope b
    scan: AnyArray  # [3, curves, bands]: origin, a and b of the curves to scan, in bands of similar slope
    curves: AnyArray  # [curves × bands, cells]: the risks that those curves predict


def tables_of(x: SameArray) -> Tables:
    """Precompute the candidate curves and step functions of a logit fit on the covariate `x[cells]`.

    Doing so in NumPy beforehand leaves a quarter less of the fit to compile.
    """
    xp = namespace(x)
    cells = len(x)
    same = (x[:, None] == x).astype(x.dtype)
    middle = xp.tile(x, 2)[:, None]
    along = np.repeat([1, -1], cells).astype(x.dtype)[:, None] * (x - middle)
    ranks = np.stack(np.triu_indices(cells, 1))
    if cells > _ALL_PAIRS:  # all near pairs, and fewer of the distant ones
        gap = ranks[1] - ranks[0]
        ranks = ranks[:, np.isin(gap, _GAPS) & (ranks[0] % np.maximum(gap // 2, 1) == 0)]
    pairs = xp.argsort(x)[ranks]
    left, right = x[pairs][..., None]
    first, second = xp.eye(cells, dtype=x.dtype)[pairs]
    origin = (left + right) / 2
    steepness = (right > left) / xp.where(right > left, right - left, 1)
    low, high = _SCAN.T.astype(x.dtype)
    scan = xp.stack(xp.broadcast_arrays(origin, (low + high) / 2, (high - low) * steepness)).reshape(3, -1)
    # More cells make more minima of nearly equal loss, so each of more bands of slopes gives its own start.
    bands = _BANDS[min(cells, len(_BANDS) - 1)]
    scan = scan[:, xp.argsort(scan[2], stable=True).reshape(bands, -1).T.ravel()]
    curves = 0.5 + 0.5 * xp.tanh((scan[1, :, None] + scan[2, :, None] * (x - scan[0, :, None])) / 2)
    before, after = (along < 0).astype(x.dtype), (along > 0).astype(x.dtype)
    to_a, to_b = (first + second) / 2, (second - first) * steepness
    scan = scan.reshape(3, -1, bands)
    return Tables(same / same.sum(1, keepdims=True), middle, before, after, origin, to_a, to_b, scan, curves)


def pair_starts(tables: Tables, f: Array, mean: Array) -> Starts:
    """Starting curves for a logit fit: one through each pair of cells' frequencies `f`, shrunk away from 0 and 1."""
    index = start_index(f, mean)
    a, b = mix(tables.to_a, index), mix(tables.to_b, index)
    return jnp.broadcast_to(tables.origin, a.shape), a, b


def scan_starts(tables: Tables, f: Array, w: Array) -> Starts:
    """Starting curves for a logit fit, by grid search: the best rising and falling curves in each band of slopes.

    A falling curve is one minus a rising one. `f` and `w` are the frequencies and weights.
    """
    curves = tables.curves
    _, count, bands = tables.scan.shape
    sign = np.array([[1], [-1]], f.dtype)
    targets = w[:, None] * (0.5 + sign * (f[:, None] - 0.5))
    products = mix(curves, targets.reshape(len(f), -1)).reshape(len(curves), 2, -1)
    losses = (mix(curves**2, w)[:, None] - 2 * products).reshape(count, 2 * bands, -1)
    # XLA vectorises min but not argmin. So take the least of rounded loss × count + the curve's number, and read
    # the number back as the remainder.
    ranked = (losses * (_LOSS_UNITS // count)).astype(jnp.int32) * count + np.arange(count, dtype=np.int32)[
        :, None, None
    ]
    best = ranked.min(0) % count * bands + np.arange(2 * bands, dtype=np.int32)[:, None] // 2
    origin, a, b = cast(Array, tables.scan).reshape(3, -1).at[:, best].get(mode="promise_in_bounds")
    sign = np.tile(sign, (bands, 1))
    return origin, sign * a, sign * b


def step_start(along: Array, f: Array, w: Array, middle: Array, direction: Array) -> Starts:
    """A starting curve for a logit fit: the best step function, softened until the nearest other cell has log odds ±5.

    The step jumps at x = `middle` in `direction` ±1, and `along` is each cell's signed distance from there.
    """
    # The middle cell keeps its own frequency, moved just enough toward the mean to be off 0 and 1.
    a = to_index(0.999 * total(jnp.where(along == 0, f, 0), jnp.maximum) + 0.001 * total(w * f))
    needed = ratio(jnp.maximum(_STEEP - jnp.sign(along) * a, 1), jnp.where(w > 0, jnp.abs(along), 0))
    return middle[None], a[None], (direction * total(needed, jnp.maximum))[None]
