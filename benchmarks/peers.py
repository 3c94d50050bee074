"""How would other tools fit the paper's logit? For benchmark.py: each takes `[states, 4]` and gives its fits."""

from collections.abc import Callable
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.special import expit

COVARIATES = np.arange(4.0)
STATES = np.array(list(product(np.arange(21) / 20, repeat=4)))
CANDIDATES = np.arange(1, 10) / 10


def square_loss(fitted: np.ndarray, states: np.ndarray = STATES) -> np.ndarray:
    return ((fitted - states) ** 2).mean(1)


def scipy_logit(states: np.ndarray) -> np.ndarray:
    """The paper's method: trust-region reflective least squares, one state at a time. We start it at zero."""
    from scipy.optimize import least_squares

    def residuals(b: np.ndarray, state: np.ndarray) -> np.ndarray:
        return expit(b[0] + b[1] * COVARIATES) - state

    fits = np.array([least_squares(residuals, np.zeros(2), method="trf", args=(state,)).x for state in states])
    return expit(fits[:, :1] + fits[:, 1:] * COVARIATES)


def brute_force_maxima(predictions: np.ndarray, welfare: float, vectors: np.ndarray) -> list[float]:
    """The paper's method: every state's regret for every vector of thresholds."""
    gain, predictions = np.ascontiguousarray(STATES.T - 1 + welfare), np.ascontiguousarray(predictions.T)
    best = np.maximum(gain, 0).sum(0)
    return [(best - (gain * (predictions > t[:, None] + 1e-10)).sum(0)).max() / 4 for t in vectors]


def optimistix_logit() -> Callable[[np.ndarray], np.ndarray]:
    """Levenberg-Marquardt from zero under `vmap`, to be compiled by its first call."""
    import jax
    import jax.numpy as jnp
    import optimistix

    jax.config.update("jax_enable_x64", True)
    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)

    def curve(b: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(b[0] + b[1] * COVARIATES)

    def fit(state: jax.Array) -> jax.Array:
        found = optimistix.least_squares(
            lambda b, p: curve(b) - p, solver, jnp.zeros(2), state, max_steps=100, throw=False
        )
        return curve(found.value)

    compiled = jax.jit(jax.vmap(fit))
    return lambda states: np.asarray(compiled(states))


def _newton(x: np.ndarray, f: np.ndarray, point: np.ndarray, iterations: int, full: bool) -> tuple:
    loss, step = np.full(point.shape[1:], np.inf), np.zeros_like(point)
    powers = np.stack([x**0, x, x * x])
    for _ in range(iterations):
        trial = point + step
        fitted = expit(trial[0] + trial[1] * x[:, None, None])
        residual, spread = fitted - f, fitted * (1 - fitted)
        curvature = spread * (spread + residual * (1 - 2 * fitted))
        g = np.tensordot(powers[:2], spread * residual, 1)
        h = np.tensordot(powers, np.maximum(curvature, 0.1 * spread * (spread + abs(residual))), 1)
        if full:
            t, area = np.tensordot(powers, curvature, 1), h[0] * h[2] - h[1] ** 2 + 1e-300
            half = (t[0] * h[2] + t[2] * h[0] - 2 * t[1] * h[1]) / (2 * area)
            least = half - np.sqrt(np.maximum(half**2 - (t[0] * t[2] - t[1] ** 2) / area, 0))
            h = t + (np.maximum(abs(least), 0.02) - least) * h
        newton = np.stack([h[1] * g[1] - h[2] * g[0], h[1] * g[0] - h[0] * g[1]]) / (h[0] * h[2] - h[1] ** 2 + 1e-300)
        trial_loss = (residual**2).sum(0)
        better = trial_loss <= loss + 1e-15
        point, loss, step = (
            np.where(better, trial, point),
            np.where(better, trial_loss, loss),
            np.where(better, newton, step / 4),
        )
    return point, loss


def _numpy_tile(f: np.ndarray) -> np.ndarray:
    x, each = np.linspace(-1, 1, 4), np.arange(f.shape[1])

    def index(risk: np.ndarray) -> np.ndarray:
        return np.log(risk.clip(1e-15) / (1 - risk).clip(1e-15))

    def through(i: int, j: int, low: Any, high: Any) -> np.ndarray:
        return np.array([low - (high - low) / (x[j] - x[i]) * x[i], (high - low) / (x[j] - x[i])])

    along = np.array([sign * (x - middle) for sign in (1, -1) for middle in x])[..., None]
    steps = np.where(along == 0, f, along > 0)
    best = ((steps - f) ** 2).sum(1).argmin(0)
    step, middle, sign = steps[best, :, each].T, best % 4, np.where(best < 4, 1, -1)
    height = index(0.999 * f[middle, each] + 0.001 * f.mean(0))
    slope = sign * (5 + abs(height)) / (x[1] - x[0])
    shrunk, pairs, levels = (
        index(0.9 * f + 0.1 * f.mean(0)),
        list(combinations(range(4), 2)),
        (-4, -2, -0.7, 0.7, 2, 4),
    )
    scan = np.array([through(*pair, *ends) for pair in pairs for ends in combinations(levels, 2)]).T
    curves = expit(scan[0, :, None] + scan[1, :, None] * x)
    starts = [[index(f.mean(0)), 0 * slope], [height - slope * x[middle], slope]]
    starts += [through(i, j, shrunk[i], shrunk[j]) for i, j in pairs]
    starts += [s * scan[:, ((curves**2).sum(1)[:, None] - 2 * curves @ g).argmin(0)] for s, g in ((1, f), (-1, 1 - f))]
    points, losses = _newton(x, f[:, None], np.stack(starts, 1), 8, full=False)
    first = points[:, losses.argmin(0), each]
    distinct = abs(points - first[:, None]).sum(0) > 0.1 * abs(first[1]) + 0.02
    second = points[:, np.where(distinct, losses, 9).argmin(0), each]
    points, losses = _newton(x, f[:, None], np.stack([first, second], 1), 22, full=True)
    a, b = points[:, losses.argmin(0), each]
    return np.where(((step - f) ** 2).sum(0) <= losses.min(0), step, expit(a + b * x[:, None]))


def numpy_logit(states: np.ndarray) -> np.ndarray:
    """Our starts and iterations in vectorised NumPy, for even designs and without the tie rules."""
    with np.errstate(all="ignore"):
        return np.vstack(
            [_numpy_tile(np.ascontiguousarray(tile.T)).T for tile in np.array_split(states, -(-len(states) // 1024))]
        )
