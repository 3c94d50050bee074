"""Bound the regret of a regression on one covariate, by branch and bound on its curve with linear programs.

A *case* is a node of that tree: a pattern of decisions, a box of the logit's curves, and a box of the risks. In the
limit this closes the gap for the logit. A large sample's frequencies are near the risks, so with an allowance for noise
it bounds regret in a sample too.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.proofs.conditions import Inequalities, Noise, no_worse_than, stationary
from predthresh_jax._maximize.proofs.curves import Families, patterns_of_a_line
from predthresh_jax._maximize.proofs.program import maxima
from predthresh_jax._predictors.base import Curve
from predthresh_jax._states.region import Region
from predthresh_jax.kernels._arrays import ratio, tie_tolerance

_AT_ONCE = 128  # cases that are split in a round
_SECONDS_A_CELL = 6e-5  # the time for each cell of a case that is split, as a reproducible run counts it
_MOST_ROUNDS = 600  # the most rounds of splitting in the limit
_NOISY_ROUNDS = 14  # the rounds in a sample, for each allowance for noise
_USUAL_CHANCE = 0.1  # the chance that a sample is further from the risks than the narrower allowance
_RIVALS = 5  # competing curves that a case keeps, which its own must fit at least as well as
_OFFERED = 16  # cases in a round whose states are evaluated
_TOWARD_CURVE = np.array([0, 1e-5, 1e-4, 1e-3, 1e-2])  # steps toward the curve, to break a tie between two fits
_SETTLED_PART = 0.9  # a case whose bound is within this fraction of the tolerance of the worst value is split no more
# Between two local minima of nearly equal square loss, the kernel may choose the worse. So the bound also holds for a
# fit whose loss is above the least by this part of the tolerance.
_NEAR_TIE = 0.05
_LOOSE_CHORD = 0.1  # if chords cause this share of a bound's excess, the risks are split and not the curves


class _Cases(NamedTuple):
    """Nodes of the branch and bound: each is a pattern of decisions, a box of curves and a box of risks."""

    treats: np.ndarray  # [cases, cells]
    families: np.ndarray  # [cases]
    boxes: np.ndarray  # [cases, corners, 2]: boxes of the parameters of the family's curves
    risks: np.ndarray  # [cases, corners, cells]
    rivals: np.ndarray  # [cases, rivals, cells]
    bounds: np.ndarray  # [cases]
    worst: np.ndarray  # [cases, cells]: the risks at which the program has its maximum

    def take(self, which: np.ndarray) -> "_Cases":
        return _Cases(*(each[which] for each in self))

    @classmethod
    def joined(cls, *parts: "_Cases") -> "_Cases":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def _rises_with(x: np.ndarray, region: Region) -> bool:
    """Whether the risks are non-decreasing in the covariate `x` in every state of the set."""
    return bool((region.reach[x < x[:, None]] <= 0).all())


class _Proof:
    """The state of a branch and bound on the regret of a regression on one covariate. `noise` is None in the limit."""

    def __init__(self, bracket: Bracket, curve: Curve, noise: Noise | None) -> None:
        spec = bracket.evaluator.spec
        x = curve.covariate
        self.bracket = bracket
        self.region = bracket.region
        self.spec = spec
        self.curve = curve
        self.noise = noise
        self.weights = spec.fit_weights / spec.fit_weights.sum()
        self.tie = tie_tolerance(bracket.evaluator.sampler.precision)
        self.near_tie = _NEAR_TIE * bracket.tolerance / spec.total_stake
        thresholds = bracket.thresholds
        self.is_open = (spec.shares > 0) & np.isfinite(thresholds)  # cells whose decision matters and can vary
        heights = thresholds
        if curve.link == "logit":
            self.is_open &= thresholds + self.tie < 1
            heights = logit(thresholds.clip(self.tie, 1 - self.tie))

        # Rising risks are fitted by a curve that does not fall, but a sample of them need not be.
        if _rises_with(-x, self.region):
            x = -x
        may_fall = noise is not None or not _rises_with(x, self.region)
        open_patterns = patterns_of_a_line(x[self.is_open], heights[self.is_open], may_fall)
        self.patterns = np.tile(thresholds == -np.inf, (len(open_patterns), 1))
        self.patterns[:, self.is_open] = open_patterns
        self.families = Families.of(x, float(np.median(heights[self.is_open])), may_fall)
        directions = self.weights * np.vstack([np.ones(len(x)), x - np.unique(x)[:, None]])
        self.directions = np.vstack([directions, -directions])
        self.cases = self._solved(self._first_cases())

    @property
    def upper(self) -> float:
        return float(self.cases.bounds.max(initial=0))

    def _first_cases(self) -> _Cases:
        family_count = len(self.families.signs) if self.curve.link == "logit" else 1
        patterns, families = np.indices((len(self.patterns), family_count)).reshape(2, -1)
        count = len(patterns)
        cells = self.spec.cells
        return _Cases(
            treats=self.patterns[patterns],
            families=families,
            boxes=np.tile([[0.0, 0.0], [1.0, 1.0]], (count, 1, 1)),
            risks=np.tile([self.region.lower, self.region.upper], (count, 1, 1)),
            rivals=np.full((count, _RIVALS, cells), 0.5),
            bounds=np.full(count, np.inf),
            worst=np.zeros((count, cells)),
        )

    def _curves(self, cases: _Cases) -> np.ndarray:
        """Each cell's range of predictions `[2, cases, cells]`, clipped to its decision's side of the threshold."""
        low, high = self.families.ranges(cases.families, cases.boxes)
        thresholds = self.bracket.thresholds
        low = np.where(self.is_open & cases.treats, np.maximum(low, thresholds), low)
        high = np.where(self.is_open & ~cases.treats, np.minimum(high, thresholds + 2 * self.tie), high)
        return np.array([low, high])

    def _on_a_line(self, cases: _Cases) -> Inequalities:
        """The inequalities on the risks under which a linear regression gives each case's decisions."""
        matrix = self.bracket.evaluator.model.on_host(np.eye(self.spec.cells), self.weights[:, None])[self.is_open]
        thresholds = self.bracket.thresholds[self.is_open]
        treats = cases.treats[:, self.is_open]
        rows = np.tile(np.vstack([matrix, -matrix]), (len(treats), 1, 1))
        anything = np.abs(matrix).sum(1)
        limits = [np.where(treats, anything, thresholds + 2 * self.tie), np.where(treats, -thresholds, anything)]
        return Inequalities(rows, np.hstack(limits))

    def _conditions(self, cases: _Cases, curves: np.ndarray) -> Inequalities:
        risks = cases.risks.swapaxes(0, 1)
        if self.noise is not None:
            if self.curve.link == "identity":
                exact = self._on_a_line(cases)
                near = risks.mean(0)
            else:
                any_frequency = np.array([0 * risks[0], 0 * risks[0] + 1])
                exact = stationary(self.directions, any_frequency, curves, is_square=False)
                near = curves.mean(0)
            return Inequalities.joined([self.noise.loosened(exact, each) for each in (near, 0 * near + 0.5)])
        is_square = self.curve.loss == "square"
        parts = [stationary(self.directions, risks, curves, is_square)]
        if is_square:
            beaten = no_worse_than(cases.rivals, self.weights, risks, curves)
            parts.append(beaten._replace(limits=beaten.limits + self.tie + self.near_tie))
        return Inequalities.joined(parts)

    def _losses(self, cases: _Cases, risks: np.ndarray) -> np.ndarray:
        """Each cell's part in regret under each case's decisions, at `risks[..., cases, cells]`."""
        gains = self.spec.cell_stakes * (risks - self.spec.default_thresholds)
        return np.where(cases.treats, -gains, gains).clip(0)

    def _chords(self, cases: _Cases) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and intercepts of the chords that lie above each cell's convex loss, over each case's risks."""
        low, high = ends = cases.risks.swapaxes(0, 1)
        at_low, at_high = self._losses(cases, ends)
        slopes = ratio(at_high - at_low, high - low)
        return slopes, at_low - slopes * low

    def _maxima(self, cases: _Cases, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve each case's linear program, for a bound on its regret and the risks that attain the bound."""
        slopes, intercepts = self._chords(cases)
        in_set = Inequalities(
            *(np.broadcast_to(each, (len(slopes), *each.shape)) for each in self.region.inequalities())
        )
        rows, limits = Inequalities.joined([self._conditions(cases, curves), in_set])
        bounds, worst = maxima(slopes, rows, limits, cases.risks[:, 0], cases.risks[:, 1])
        return bounds + intercepts.sum(1), worst

    def _solved(self, cases: _Cases) -> _Cases:
        """The cases that are feasible, each with its bound on regret from a linear program."""
        low, high, is_possible = self.region.trimmed(cases.risks[:, 0], cases.risks[:, 1])
        cases = cases.take(is_possible)._replace(risks=np.stack([low, high], 1))
        if self.curve.link == "logit":
            cases = cases.take(np.less_equal(*self._curves(cases)).all(1))
        if not len(cases.bounds):
            return cases
        bounds, worst = self._maxima(cases, self._curves(cases))
        return cases._replace(bounds=np.minimum(cases.bounds, bounds), worst=worst)

    def _halves(self, cases: _Cases) -> _Cases:
        """Split each case in two: its risks at break-even if loose chords inflate its bound, and otherwise its curves.

        A linear regression has no box of curves, so there the widest range of risks is bisected instead.
        """
        slopes, intercepts = self._chords(cases)
        gaps = slopes * cases.worst + intercepts - self._losses(cases, cases.worst)
        is_loose = gaps.sum(1) > _LOOSE_CHORD * np.maximum(cases.bounds - self.bracket.lower, self.bracket.tolerance)
        widths = np.ptp(cases.risks, axis=1)
        cells = np.where(is_loose, gaps.argmax(1), (self.weights * widths).argmax(1))
        places = np.where(is_loose[:, None], self.spec.default_thresholds, cases.risks.mean(1))
        splits_risks = is_loose | (self.curve.link == "identity")  # which brings the tangent of the noise nearer
        is_cut = splits_risks[:, None] & (np.arange(self.spec.cells) == cells[:, None])
        boxes = np.where(splits_risks[:, None, None], cases.boxes, self.families.halves(cases.families, cases.boxes))
        risks = np.array([cases.risks, cases.risks])
        risks[0, :, 1][is_cut] = risks[1, :, 0][is_cut] = places[is_cut]
        return _Cases.joined(*(cases._replace(boxes=boxes[half], risks=risks[half]) for half in (0, 1)))

    def _with_new_rivals(self, cases: _Cases) -> _Cases:
        """Add to each case, as a curve that its own must beat, the true fit at the risks that attain its bound.

        That curve is the most likely to rule those risks out.
        """
        fits = self.bracket.evaluator.sampler.fitter.without_noise(cases.worst.T).T
        return cases._replace(rivals=np.concatenate([fits[:, None], cases.rivals[:, :-1]], 1))

    def split_highest(self, above: float) -> _Cases:
        """Do one round of branch and bound: split the cases with the highest bounds over `above`, and return them."""
        order = np.argsort(-self.cases.bounds, kind="stable")
        count = min(_AT_ONCE, np.count_nonzero(self.cases.bounds > above))
        chosen = self.cases.take(order[:count])
        if not count:
            return chosen
        if self.noise is None and self.curve.loss == "square":
            chosen = self._with_new_rivals(chosen)
        self.cases = _Cases.joined(self.cases.take(order[count:]), self._solved(self._halves(chosen)))
        self.bracket.budget.spend(seconds=_SECONDS_A_CELL * len(chosen.bounds) * self.spec.cells)
        return chosen

    def offer_from(self, cases: _Cases) -> None:
        """Try as worst states the risks of highest regret whose fit is the curve at the middle of each case's box."""
        middles = self.families.at(cases.families, cases.boxes.mean(1))
        worst = self._maxima(cases, np.array([middles, middles]))[1]
        self.bracket.offer_near(np.vstack([*(worst + _TOWARD_CURVE[:, None, None] * (middles - worst)), cases.worst]))


def _follows_the_fit(bracket: Bracket) -> bool:
    """Whether any decision that matters depends on the fit. If none does, a search finds the worst state."""
    thresholds = bracket.thresholds[bracket.evaluator.spec.shares > 0]
    return bool(((thresholds >= 0) & (thresholds < 1 - 2 * tie_tolerance(np.float32))).any())


def bound_in_the_limit(bracket: Bracket, curve: Curve) -> None:
    if not _follows_the_fit(bracket):
        return
    proof = _Proof(bracket, curve, None)
    for _ in range(_MOST_ROUNDS):
        split = proof.split_highest(bracket.lower + _SETTLED_PART * bracket.tolerance if len(bracket.states) else -1)
        if count := len(split.bounds):
            proof.offer_from(split.take(np.unique(np.geomspace(1, count, _OFFERED).round().astype(int)) - 1))
        bracket.prove(proof.upper)
        if not count or bracket.is_done:
            return


def bound_with_noise(bracket: Bracket, curve: Curve) -> None:
    """Prove an upper bound on the maximum regret of a regression on one covariate, fitted to a large sample.

    Nearly all samples are within a wide allowance of the risks, and most are within a narrow one. The bound weighs the
    results for the two allowances by their chances.
    """
    spec = bracket.evaluator.spec
    if not _follows_the_fit(bracket):
        return
    chances = (1 / spec.fit_weights.sum(), _USUAL_CHANCE)
    proof = _Proof(bracket, curve, Noise(spec.fit_weights, chances[0]))
    wider = upper = spec.most_regret(bracket.thresholds)
    for chance in chances:
        proof.noise = Noise(spec.fit_weights, chance)  # the bounds for more room still hold
        for _ in range(_NOISY_ROUNDS):
            if not bracket.budget.must_stop():
                proof.split_highest(bracket.lower)
        narrower = min(proof.upper, wider)
        upper -= (1 - chance) * (wider - narrower)
        wider = narrower
    bracket.prove(upper)
