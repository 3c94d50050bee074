"""The limit of large samples, for a model with randomness of its own. Only that randomness is simulated."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.fitting import Fitter
from predthresh_jax._evaluate.samplers.monte_carlo import MonteCarlo
from predthresh_jax._problem.samples.stratified import FixedSizes
from predthresh_jax._problem.spec import Spec


def _repeat(length: int, size: int, nothing: tuple, risks: Array) -> Array:
    """Frequencies `[cells, size]` that are the risks `[cells, blocks]` themselves, for blocks of `length` draws."""
    return jnp.pad(jnp.repeat(risks, length, 1), ((0, 0), (0, size - risks.shape[1] * length)))


class RandomLimit(MonteCarlo):
    """A simulation in which every sample's frequencies are the risks, and its weights are the shares."""

    def __init__(self, spec: Spec, fitter: Fitter, settings: Settings) -> None:
        super().__init__(spec, FixedSizes(np.ones(spec.cells, int)), fitter, settings)

    def _drawn_frequencies(self, length: int, size: int, blocks: tuple) -> tuple[Array, None]:
        return self.runtime.run(_repeat, (length, size), (), blocks[0]), None
