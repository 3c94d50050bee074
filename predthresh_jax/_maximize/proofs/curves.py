"""The curves that a regression on one covariate can fit, in boxes of parameters, and the decisions they can give."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from predthresh_jax._maximize.proofs.program import MARGIN


def patterns_of_a_line(x: np.ndarray, heights: np.ndarray, may_fall: bool) -> np.ndarray:
    """Every subset of the points (x, height) that can be exactly those below a line, as `[patterns, cells]`.

    The slope is positive unless `may_fall`. The subsets change only at a slope that joins two of the points.
    """
    with np.errstate(all="ignore"):
        slopes = (heights - heights[:, None]) / (x - x[:, None])
    slopes = np.unique([0.0, *slopes[np.isfinite(slopes)]])
    slopes = np.concatenate([slopes[:1] - 1, slopes, slopes[-1:] + 1])
    between = ((slopes[1:] + slopes[:-1]) / 2)[np.diff(slopes) > MARGIN]
    patterns = [np.zeros((1, len(x)), bool)]
    for slope in between[may_fall | (between > 0)]:
        levels = heights - slope * x
        patterns.append(levels <= levels[:, None] + MARGIN)
    return np.unique(np.vstack(patterns), axis=0)


class Families(NamedTuple):
    """A parametrisation of all logit curves, and their limiting steps, in families by where they cross `level`.

    In a family, a cell's log odds are that level plus `signs × (weights · distances)`. The two distances run from 0 to
    infinity. They are those of the two neighbouring cells from the level, or else that of the nearest and the slope. A
    *point* is a curve's two parameters: the distances, each mapped from [0, ∞] to [0, 1].
    """

    level: float
    signs: np.ndarray  # [families, cells]
    weights: np.ndarray  # [families, cells, 2], none of them negative

    @classmethod
    def of(cls, x: np.ndarray, level: float, may_fall: bool) -> "Families":
        signs = []
        weights = []
        for along in (x, -x) if may_fall else (x,):
            values = np.unique(along)
            for sign, nearest in ((1, values[0]), (-1, values[-1])):
                signs.append(np.full(len(x), sign))
                weights.append([np.ones(len(x)), np.abs(along - nearest)])
            for below, above in zip(values[:-1], values[1:], strict=True):
                signs.append(np.where(along >= above, 1, -1))
                weights.append(np.abs([along - above, along - below]) / (above - below))
        return cls(level, np.array(signs), np.array(weights).swapaxes(1, 2))

    def at(self, families: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The values `[boxes, cells]` of the logit curves with the parameters `points[boxes, 2]` in these families."""
        weights = self.weights[families]
        with np.errstate(divide="ignore"):
            distances = (points / (1 - points))[:, None]
        moves = (weights * np.where(weights > 0, distances, 0)).sum(2)
        return expit(self.level + self.signs[families] * moves)

    def ranges(self, families: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        """Each cell's least and greatest prediction, `[2, boxes, cells]`, over these boxes of a curve's parameters."""
        return np.sort([self.at(families, boxes[:, 0]), self.at(families, boxes[:, 1])], 0)

    def halves(self, families: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        """Bisect each parameter box on the side that narrows the predictions more, into `[2, boxes, corners, 2]`."""
        options = np.tile(boxes, (2, 2, 1, 1, 1))  # by the side that is cut, and then by the half
        for side in (0, 1):
            options[side, 0, :, 1, side] = options[side, 1, :, 0, side] = boxes[..., side].mean(1)
        ranges = np.array([[self.ranges(families, half) for half in option] for option in options])
        by_first, by_second = np.ptp(ranges, axis=2).sum((1, 3))
        is_longer = np.ptp(boxes[..., 1], axis=1) > np.ptp(boxes[..., 0], axis=1)
        cuts_second = np.where(np.isclose(by_first, by_second, atol=0), is_longer, by_second < by_first)
        return np.where(cuts_second[:, None, None], options[1], options[0])
