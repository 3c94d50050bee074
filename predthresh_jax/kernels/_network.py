"""A ReLU network for each sample, all trained at once by full-batch Adam.

A layer is one array `[units, inputs + 1, batch]`, whose last input is the constant 1 for the bias.
"""

import itertools
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax.kernels._arrays import einsum, total
from predthresh_jax.kernels._seeds import key_of

_CPU_CELLS = 128  # the most cells that a CPU takes at a time, so that their hidden units stay in its cache
_UNROLLED_UNITS = 64  # the most hidden units for which the output is an unrolled sum, which XLA fuses into one pass


class _Data(NamedTuple):
    inputs: Array  # [cells, features + 1]: the covariates, and a column of ones
    frequencies: Array  # [cells, batch]
    weights: Array  # [cells, batch or 1], which sum to 1


def starting_layers(sizes: tuple[int, ...], seed: Array) -> list[Array]:
    """Draw the initial weights and biases of one network with these layer `sizes`, without the batch axis.

    They are Glorot uniform, as in scikit-learn, and drawn in float32 so that every dtype starts alike.
    """
    shapes = [(units, inputs + 1) for inputs, units in itertools.pairwise(sizes)]
    ends = np.cumsum([units * inputs for units, inputs in shapes])
    uniforms = jnp.split(jax.random.uniform(key_of(seed), (ends[-1],), jnp.float32, -1, 1), ends[:-1])
    return [
        own.reshape(shape) * np.float32(np.sqrt(6 / (sum(shape) - 1)))
        for own, shape in zip(uniforms, shapes, strict=True)
    ]


def _normalised(layers: list[Array]) -> list[Array]:
    """The hidden layers, with the last scaled by the absolute output weights, so that the output needs only signs.

    That is the same network, since a ReLU commutes with a positive factor. It saves the gradient a sum over the cells.
    """
    *earlier, last, output = layers
    return [*earlier, last * jnp.abs(output[0, :-1, None])]


def _for_each_unit(matrix: Array, by_unit: Array) -> Array:
    """Multiply one matrix into each unit's slice of `by_unit[units, :, batch]`, in the layout quickest on a CPU."""
    return einsum("uij,ujb->uib", jnp.broadcast_to(matrix, (len(by_unit), *matrix.shape)), by_unit)


def _through(later: list[Array], units: Array) -> Array:
    """Run the first hidden layer's `units` forward through the `later` hidden layers.

    The input and the result are both pre-activations, `[units, cells, batch]`.
    """
    for layer in later:
        units = einsum("uib,icb->ucb", layer[:, :-1], jax.nn.relu(units)) + layer[:, -1:]
    return units


def _risks(last_hidden: Array, output: Array) -> Array:
    """The network's predicted risks `[cells, batch]`, from the pre-activations of its last hidden layer.

    Only the signs of the `output` weights are used, since `_normalised` has moved their sizes into that layer.
    """
    signs = jnp.sign(output[0, :-1])
    if len(signs) <= _UNROLLED_UNITS:
        summed = reduce(jnp.add, (sign * jax.nn.relu(unit) for sign, unit in zip(signs, last_hidden, strict=True)))
    else:
        summed = (signs[:, None] * jax.nn.relu(last_hidden)).sum(0)
    return jax.nn.sigmoid(summed + output[0, -1])


def _gradient(hidden: list[Array], output: Array, data: _Data) -> tuple[list[Array], Array]:
    """The gradients of the weighted log loss with respect to the normalised `hidden` layers and the output's bias."""
    first, *later = hidden
    last_hidden, backward = jax.vjp(_through, later, _for_each_unit(data.inputs, first))
    errors = data.weights * (_risks(last_hidden, output) - data.frequencies)
    by_later, by_units = backward(jnp.where(last_hidden > 0, errors * jnp.sign(output[0, :-1, None]), 0))
    return [_for_each_unit(data.inputs.T, by_units), *by_later], einsum("c,cb->b", data.inputs[:, -1], errors)


def _gradient_in_blocks(hidden: list[Array], output: Array, data: _Data) -> tuple[list[Array], Array]:
    """The log loss's gradients by the `hidden` layers and the output's bias, summed over blocks of cells."""
    count = -(-len(data.inputs) // _CPU_CELLS)
    if count == 1:
        return _gradient(hidden, output, data)
    size = -(-len(data.inputs) // count)

    def in_blocks(array: Array) -> Array:
        return jnp.pad(array, ((0, count * size - len(array)), (0, 0))).reshape(count, size, -1)

    def add_block(so_far: tuple, block: _Data) -> tuple[tuple, None]:
        return jax.tree.map(jnp.add, so_far, _gradient(hidden, output, block)), None

    nothing = jax.tree.map(jnp.zeros_like, (hidden, output[0, -1]))
    return lax.scan(add_block, nothing, jax.tree.map(in_blocks, data))[0]


def fit_network(
    hidden: tuple[int, ...],
    steps: int,
    inputs: Array,
    rate: Array,
    penalty: Array,
    frequencies: Array,
    weights: Array,
    seeds: Array,
) -> Array:
    """Train a ReLU network on each sample by full-batch Adam, and return its predicted risks `[cells, batch]`.

    `hidden` are the layers' widths, `rate` is the learning rate, and `penalty` is an L2 penalty on the weights.
    `inputs[cells, features + 1]` are the covariates and a column of ones. Each of `seeds[2, batch]` draws one sample's
    initial weights.
    """
    import optax  # which takes a while to import

    data = _Data(inputs, frequencies, weights / total(weights))
    sizes = (inputs.shape[1] - 1, *hidden, 1)
    start = [layer.astype(frequencies.dtype) for layer in jax.vmap(partial(starting_layers, sizes), 1, -1)(seeds)]
    optimizer = optax.adam(rate)

    def with_penalty(slope: Array, layer: Array, by_bias: Array | None = None) -> Array:
        is_bias = (np.arange(layer.shape[1]) == layer.shape[1] - 1)[:, None]
        return jnp.where(is_bias, slope if by_bias is None else by_bias, slope + penalty * layer)

    def step(now: tuple, _: None) -> tuple[tuple, None]:
        layers, state = now
        normalised, backward = jax.vjp(_normalised, layers)
        by_normalised, by_bias = lax.platform_dependent(
            normalised, layers[-1], data, cpu=_gradient_in_blocks, default=_gradient
        )
        ((*by_hidden, by_output),) = backward(by_normalised)
        slopes = [*map(with_penalty, by_hidden, layers), with_penalty(by_output, layers[-1], by_bias)]
        updates, state = optimizer.update(slopes, state)
        return (optax.apply_updates(layers, updates), state), None

    (layers, _), _ = lax.scan(step, (start, optimizer.init(start)), length=steps)
    first, *later = _normalised(layers)
    return _risks(_through(later, _for_each_unit(inputs, first)), layers[-1])
