"""Predictions that are linear in the frequencies: least squares and weighted averages.

They take NumPy arrays too, so that a proof can read a fit's matrix in float64 whatever the device.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax.kernels._arrays import AnyArray, SameArray, einsum, epsilon, namespace, ratio, total

MOST_DENSE_CELLS = 256  # the most cells for which a matrix of cells × cells is formed
_FUSED_CELLS = 8  # the most cells for which `mix` unrolls its sum. With more, it uses a matrix product.
_LEAST_REMAINDER = 1e-9  # a column is collinear if the earlier ones leave less than this fraction of its norm


def pooled(frequencies: SameArray, weights: SameArray) -> SameArray:
    """The weighted mean of the frequencies over all cells, `[batch]`."""
    return ratio(total(weights * frequencies), total(weights))


def orthonormal_design(covariates: SameArray, weights: SameArray) -> list[SameArray]:
    """An intercept and the columns of `covariates[cells, features]`, orthonormalised under the weights (Gram-Schmidt).

    A column that the earlier ones explain on the weighted cells becomes zero, so a slope that the data do
    not identify is 0. Each column is `[cells, batch]`, or `[cells, 1]` where all samples share weights.
    """
    basis: list[SameArray] = []
    xp = namespace(covariates, weights)
    for raw in [xp.ones((len(covariates), 1), covariates.dtype), *covariates.T[:, :, None]]:
        column = raw
        for earlier in basis:
            column = column - earlier * total(weights * earlier * column)
        norm = total(weights * column**2)
        # Scaling magnifies the rounding of covariates that lie far from 0, hence the floor.
        identified = norm > max(64 * epsilon(raw), _LEAST_REMAINDER) ** 2 * total(weights * raw**2)
        basis.append(xp.where(identified, column / xp.sqrt(xp.where(identified, norm, 1)), 0))
    return basis


def fit_linear(covariates: Array, frequencies: Array, weights: Array) -> Array:
    """The predictions `[cells, batch]` of weighted least squares with an intercept, not clipped to [0, 1]."""
    basis = orthonormal_design(covariates, weights)
    if weights.shape[1] == 1 and len(weights) > MOST_DENSE_CELLS:
        columns = namespace(*basis).concatenate(basis, 1)
        return mix(columns, mix((weights * columns).T, frequencies))
    if weights.shape[1] == 1:  # one projection serves every sample
        return mix(total(namespace(*basis).stack([column * (weights * column).T for column in basis])), frequencies)
    first, *rest = (column * total(weights * column * frequencies) for column in basis)
    return sum(rest, first)


def fit_kernel(matrix: Array, frequencies: Array, weights: Array) -> Array:
    """Kernel averages Σ_j W_xj w_j f_j / Σ_j W_xj w_j, or the pooled frequency where no observation has weight."""
    return ratio(mix(matrix, weights * frequencies), mix(matrix, weights), otherwise=pooled(frequencies, weights))


def fit_own(frequencies: Array, weights: Array) -> Array:
    """Predict each cell's own frequency, or the pooled frequency for a cell with no observations."""
    return namespace(frequencies).where(weights > 0, frequencies, pooled(frequencies, weights))


def fit_groups(members: Array, frequencies: Array, weights: Array) -> Array:
    """Predict each cell by the pooled frequency of its group, or by that of all cells if the group is empty.

    `members[groups, cells]` is 1 where a cell belongs to a group.
    """
    return mix(members.T, fit_kernel(members, frequencies, weights))


def weighted_gram(design: Array, weights: Array) -> Array:
    """The Gram matrix Xᵀ diag(w) X, `[terms, terms, batch]`, of `design[cells, terms]`. Each pair is summed once."""
    rows, columns = np.triu_indices(design.shape[1])
    pair = np.zeros((design.shape[1],) * 2, np.int32)
    pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))
    return mix((design[:, rows] * design[:, columns]).T, weights)[pair]


def solve_symmetric(matrix: Array, target: Array, noise: Array) -> tuple[Array, Array]:
    """Solve `matrix[terms, terms, batch]` β = `target[terms, batch]`. Returns β, and whether the matrix is PSD.

    It is Gauss-Jordan elimination without pivoting, since LU is a custom call on TPUs. A coefficient whose pivot does
    not exceed `noise[terms, batch]` is set to 0, as not identified.
    """

    def eliminate(k: Array, carry: tuple) -> tuple:
        matrix, target, semidefinite = carry
        pivot = matrix[k, k]
        here = (jnp.arange(len(matrix)) == k)[:, None]
        factors = jnp.where(here, -1, matrix[:, k]) * (pivot > noise[k]) / jnp.where(pivot > noise[k], pivot, 1)
        target = jnp.where(here, 0, target) - factors * target[k]
        matrix = jnp.where(here[:, None], 0, matrix) - factors[:, None] * matrix[k]
        return matrix, target, semidefinite & (pivot >= -noise[k])

    return lax.fori_loop(0, len(matrix), eliminate, (matrix, target, jnp.ones(matrix.shape[-1], bool)))[1:]


def mix(matrix: AnyArray, values: Array) -> Array:
    """`matrix @ values`, written so that a product over a few cells fuses with its neighbours."""
    if namespace(matrix, values) is np:
        return cast(Array, matrix @ values)
    if len(values) > _FUSED_CELLS:
        return einsum("xj,jb->xb", matrix, values)
    return total(cast(Array, matrix.T[:, :, None] * values[:, None]))
