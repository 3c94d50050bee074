"""Binomial probabilities, and expectations over the counts of a sample."""

import math
from collections.abc import Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax.kernels._arrays import SameArray, broadcasting, einsum, ratio

# A binomial's standard deviation is at most √n / 2, so a window of 8.5 √n counts reaches 8.5 of them each way.
_WINDOW_PER_ROOT = 8.5
_WINDOW_EXTRA = 30  # counts added to the window, for the longer tail of a skewed binomial
_MOST_COMPARED = 32  # the widest window of counts that a draw searches linearly. A wider one is bisected.


# The most terms to compute from powers of a risk. With more, a power can underflow float32 where the term itself
# matters.
_FEW_TERMS = 64


def _by_powers(events: np.ndarray, trials: np.ndarray, risk: Array) -> Array:
    """Binomial probabilities for counts that are known when tracing, with the powers taken by repeated squaring.

    This compiles to one loop, where a running product needs many.
    """
    terms = jnp.asarray(np.vectorize(math.comb, otypes=[float])(trials, events), risk.dtype)
    for base, exponents in ((risk, events), (1 - risk, (trials - events).clip(0))):
        for digit in range(int(exponents.max()).bit_length()):
            terms = terms * jnp.where((exponents >> digit) % 2 == 1, base, 1)
            base = base * base
    return terms


def binomial_terms(length: int, trials: Array | np.ndarray, risk: Array, first: Array | int = 0) -> Array:
    """The binomial probabilities of `first` + i events for i < `length`, on a new first axis.

    Those counts must hold all the probability, since the terms may be normalised to sum to 1.

    Each term is a product of the ratios of neighbouring terms, outward from the likeliest count. So there is
    no logarithm, which loses digits in float32 and can be off by thousands of roundings on a TPU.
    """
    if isinstance(trials, np.ndarray) and isinstance(first, int) and length <= _FEW_TERMS:
        return _by_powers(first + np.arange(length).reshape(-1, *[1] * max(risk.ndim, trials.ndim)), trials, risk)
    trials = trials.astype(risk.dtype)
    count = first + np.arange(length, dtype=risk.dtype).reshape(-1, *[1] * max(risk.ndim, trials.ndim))
    rises, falls = (trials - count).clip(0) * risk, (count + 1) * (1 - risk)  # next term = this × rises / falls
    to_next = jnp.where(rises > falls, 1, ratio(rises, falls))
    from_next = jnp.where(rises > falls, ratio(falls, rises), 1)
    above = jnp.concatenate([jnp.ones_like(to_next[:1]), jnp.cumprod(to_next[:-1], 0)])
    terms = above * jax.lax.cumprod(from_next, 0, reverse=True)
    return terms / terms.sum(0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pmf_table(sizes: tuple[int, ...], risks: Array) -> Array:
    """Each cell's binomial pmf, `[cells, largest size + 1, states]`, with exact derivatives at risks of 0 and 1 too."""
    return binomial_terms(max(sizes) + 1, np.array(sizes)[:, None], risks).swapaxes(0, 1)


@_pmf_table.defjvp
@broadcasting
def _pmf_derivative(sizes: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (risks,) = primals
    (d_risks,) = tangents
    fewer = jnp.pad(_pmf_table(tuple(max(size - 1, 0) for size in sizes), risks), [(0, 0), (1, 1), (0, 0)])
    change = (np.array(sizes, risks.dtype)[:, None] * d_risks)[:, None]
    return _pmf_table(sizes, risks), (fewer[:, :-1] - fewer[:, 1:])[:, : max(sizes) + 1] * change


def pmfs(sizes: Sequence[int], risks: Array) -> list[Array]:
    """Each cell's binomial probability mass function, `[size + 1, states]`, at `risks[cells, states]`."""
    table = _pmf_table(tuple(sizes), risks)
    return [table[cell, : size + 1] for cell, size in enumerate(sizes)]


def window_width(size: int) -> int:
    """How many consecutive counts hold all but 1e-15 of the probability of a binomial with up to `size` trials."""
    return min(size + 1, int(_WINDOW_PER_ROOT * math.sqrt(size)) + _WINDOW_EXTRA)


def cdf_window(width: int, size: Array, risk: Array) -> tuple[Array, Array]:
    """The first count of a window about the binomial mean, and P(count ≤ first + i) as `[width, *risk.shape]`."""
    first = jnp.clip(jnp.round(size * risk) - width // 2, 0, jnp.maximum(size + 1 - width, 0))
    running = jnp.cumsum(binomial_terms(width, size, risk, first), 0)
    return first, running / running[-1]


def quantile(width: int, size: Array, risk: Array, uniform: Array) -> Array:
    """Binomial counts `[..., draws]` at `risk[...]`, from `uniform` by inverse CDF on a window of `width` counts."""
    first, cdf = cdf_window(width, size, risk)
    if width <= _MOST_COMPARED:
        return first[..., None] + sum((uniform >= level[..., None]).astype(risk.dtype) for level in cdf[:-1])
    cdf = jnp.moveaxis(cdf, 0, -1)

    def bisect(below: Array, stride: Array) -> tuple[Array, None]:
        trial = jnp.minimum(below + stride, width - 1)
        level = jnp.take_along_axis(cdf, trial - 1, -1, mode="promise_in_bounds")
        return jnp.where(uniform >= level, trial, below), None

    strides = jnp.asarray(2 ** np.arange(width.bit_length())[::-1], jnp.int32)
    below, _ = jax.lax.scan(bisect, jnp.zeros(uniform.shape, jnp.int32), strides)
    return first[..., None] + below.astype(risk.dtype)


def joint(factors: Sequence[SameArray]) -> SameArray:
    """The joint probabilities `[Π outcomes, states]` of independent variables, each given as `[outcomes, states]`."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None] * factor).reshape(-1, factor.shape[-1])
    return product


def stratified_factors(sizes: Sequence[int], states: Array) -> tuple[Array, Array]:
    """Every stratified sample's probability in `states[cells, states]`, as a factor for each half of the cells."""
    parts = pmfs(sizes, states)
    half = len(parts) // 2
    return joint(parts[:half] or [jnp.ones_like(states[:1])]), joint(parts[half:])


def listed_factors(chances: Array, sizes: Array, rows: Array, counts: Array, states: Array) -> tuple[Array, Array]:
    """The probability of each listed sample in each state, as two factors for `expect`, where cell sizes are random.

    `chances[samples]` is the probability of each sample's cell sizes. `counts` lists 0 to the largest size, and `sizes`
    the sizes that occur. `rows[cells, samples]` locates each cell of each sample in the flattened table of counts ×
    sizes.
    """
    tables = binomial_terms(len(counts), sizes[:, None, None], states).reshape(-1, *states.shape)
    parts = (tables[row, cell] for cell, row in enumerate(rows))
    return jnp.ones_like(states[:1]), reduce(jnp.multiply, parts, chances[:, None])


def expect(values: Array, factors: tuple[Array, Array]) -> Array:
    """The expectation `[..., states]` of `values[..., samples]`, where the samples' probabilities are in two `factors`.

    Each factor is `[outcomes, states]`. A sample is a pair of outcomes, with the product of their probabilities. The
    table of samples × states is never formed.
    """
    outer, inner = factors
    rows = einsum("rb,bs->rs", values.reshape(-1, len(inner)), inner)
    return (rows.reshape(*values.shape[:-1], *outer.shape) * outer).sum(-2)


def by_leading_counts(values: np.ndarray, sizes: Sequence[int], split: int) -> np.ndarray:
    """Rearrange `values[rows, samples]` as `[counts of the first split cells, rows, counts of the rest]`.

    This is the layout of `expect_on_grid`, made once so that no chunk of states has to transpose it. If `split` covers
    every cell, the values stay as they are.
    """
    if split == len(sizes):
        return values
    return values.reshape(len(values), math.prod(size + 1 for size in sizes[:split]), -1).swapaxes(0, 1)


def expect_on_grid(sizes: Sequence[int], values: Array, prefixes: Array, trailing: Sequence[Array]) -> Array:
    """The expectation `[rows, states]` of `values` over stratified samples, in each state of a product grid.

    The leading cells take the risks in each column of `prefixes` together. Each later cell takes each of its risks in
    `trailing`, the last cell fastest. `values` comes from `by_leading_counts`.
    """
    if not trailing:
        return expect(values, stratified_factors(sizes, prefixes))
    split = len(prefixes)
    rows = values.shape[1]
    parts = pmfs(sizes, side_by_side(prefixes, trailing))
    leading = joint([part[:, : prefixes.shape[1]] for part in parts[:split]])
    result = einsum("ah,arb->hrb", leading, values).swapaxes(0, 1).reshape(rows * prefixes.shape[1], -1)
    for part, levels in zip(parts[split:-1], trailing[:-1], strict=True):
        result = einsum(
            "nab,ag->ngb",
            result.reshape(-1, len(part), result.shape[-1] // len(part)),
            part[:, : len(levels)],
        )
    last = parts[-1][:, : len(trailing[-1])]
    return einsum("na,ag->ng", result.reshape(-1, len(last)), last).reshape(rows, -1)


def side_by_side(prefixes: Array, trailing: Sequence[Array]) -> Array:
    """Stack the rows of `prefixes` and the arrays in `trailing`, one row of risks for each cell, padded with zeros."""
    rows = [*prefixes, *trailing]
    longest = max([prefixes.shape[1], *map(len, trailing)])
    return jnp.stack([jnp.pad(row, (0, longest - len(row))) for row in rows])
