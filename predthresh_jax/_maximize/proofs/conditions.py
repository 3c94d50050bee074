"""Necessary conditions, all linear in the risks, for a regression's fitted curve to lie in a given range."""

from typing import NamedTuple

import numpy as np

from predthresh_jax.kernels._arrays import ratio


class Inequalities(NamedTuple):
    """A batch of systems of linear inequalities, rows · risks ≤ limits, with one system for each case."""

    rows: np.ndarray  # [cases, rows, cells]
    limits: np.ndarray  # [cases, rows]

    @classmethod
    def joined(cls, parts: list["Inequalities"]) -> "Inequalities":
        return cls(*(np.concatenate(each, 1) for each in zip(*parts, strict=True)))


def _chords(risks: np.ndarray, least: np.ndarray) -> Inequalities:
    """Relax conditions Σ terms ≤ 0 to linear ones, by replacing each term with a chord below it in its cell's risk.

    `least[2, cases, rows, cells]` is the least that a term can be at each end of `risks[2, cases, cells]`.
    """
    low, high = risks[:, :, None]
    slopes = ratio(least[1] - least[0], np.broadcast_to(high - low, least[0].shape))
    return Inequalities(slopes, (slopes * low - least[0]).sum(2))


def stationary(directions: np.ndarray, risks: np.ndarray, curves: np.ndarray, is_square: bool) -> Inequalities:
    """Inequalities on the risks if a logit's loss is stationary at a curve within `curves[2, cases, cells]`.

    The gradient must be 0 along each of `directions[rows, cells]`. A cell's term in it is risk − f, for the fitted
    value f, times f (1 − f) if the loss `is_square`. `risks[2, cases, cells]` are the bounds on the risks.
    """
    errors = risks[:, None] - curves  # [ends of the risks, ends of the curves, cases, cells]
    if is_square:
        nearest_half = np.clip(0.5, *curves)
        spreads = [(curves * (1 - curves)).min(0), nearest_half * (1 - nearest_half)]
        errors = np.concatenate([errors * spread for spread in spreads], 1)
    least, most = errors.min(1)[:, :, None], errors.max(1)[:, :, None]
    return _chords(risks, directions * np.where(directions > 0, least, most))


def no_worse_than(rivals: np.ndarray, weights: np.ndarray, risks: np.ndarray, curves: np.ndarray) -> Inequalities:
    """Inequalities on the risks that hold if a curve within `curves` has no more square loss than any rival curve.

    `rivals` is `[cases, rows, cells]`. The inequalities are linear because the squares of the risks cancel.
    """
    own = (risks - np.clip(risks, *curves)) ** 2
    return _chords(risks, weights * (own[:, :, None] - (risks[:, :, None] - rivals) ** 2))


class Noise(NamedTuple):
    """An allowance for sampling noise in inequalities that hold for a sample's frequencies and not for the risks."""

    sizes: np.ndarray  # [cells]
    chance: float  # the probability that any inequality needs more than the allowance

    def loosened(self, exact: Inequalities, near: np.ndarray) -> Inequalities:
        """Loosen inequalities on the frequencies into ones that the risks probably meet, by Bernstein's inequality.

        The allowance is concave in the risks, so its tangent at `near` bounds it.
        """
        surprise = np.log(exact.rows.shape[1] / self.chance)
        people = np.maximum(self.sizes, 1)
        near = near.clip(1 / (2 * people), 1 - 1 / (2 * people))[:, None]
        squares = exact.rows**2 / people
        variances = (squares * near * (1 - near)).sum(2, keepdims=True)
        room = np.sqrt(2 * surprise * variances)
        slopes = ratio(room, 2 * variances) * squares * (1 - 2 * near)
        for_skew = surprise * (np.abs(exact.rows) / people).max(2) / 3
        return Inequalities(exact.rows - slopes, exact.limits + room[..., 0] + for_skew - (slopes * near).sum(2))
