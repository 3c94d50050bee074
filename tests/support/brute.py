"""The definitions, computed the slow way: every sample, every state of the cube, every threshold vector.

Nothing here calls the package. A problem is read through its public fields, and a fit is a function of one
sample's (frequencies, weights, covariates). Fits use fractions where they can, so that ties are exact.
"""

import itertools
import math
from fractions import Fraction
from functools import cache

import numpy as np
from scipy.optimize import least_squares, linprog
from scipy.special import expit


def exact(number):
    """The simple fraction that a float stands for."""
    return number if isinstance(number, Fraction) else Fraction(float(number)).limit_denominator(10**7)


def fractions(values, cells):
    return [exact(value) for value in np.broadcast_to(values, cells)]


def rows(covariates):
    return np.asarray(covariates, float).reshape(len(covariates), -1)


def dot(*vectors):
    return sum(math.prod(terms) for terms in zip(*vectors, strict=True))


# Fits


def marginal(f, w, x):
    return [dot(w, f) / sum(w)] * len(f)


def cell(f, w, x):
    return [own if weight else dot(w, f) / sum(w) for own, weight in zip(f, w, strict=True)]


def kernel(matrix):
    def fit(f, w, x):
        table = [fractions(row, len(f)) for row in matrix]
        return [dot(row, w, f) / dot(row, w) if dot(row, w) else dot(w, f) / sum(w) for row in table]

    return fit


def coarsened(groups):
    return kernel([[int(mine == other) for other in groups] for mine in groups])


def linear(f, w, x):
    """Solves the normal equations. A slope that earlier columns leave unidentified is 0."""
    columns = [[Fraction(1)] * len(f), *(fractions(column, len(f)) for column in rows(x).T)]
    system = [[dot(w, left, right) for right in [*columns, f]] for left in columns]
    identified = []
    for k in range(len(columns)):
        if system[k][k]:
            identified.append(k)
            pivot = [entry / system[k][k] for entry in system[k]]
            system = [[a - row[k] * b for a, b in zip(row, pivot, strict=True)] for row in system]
            system[k] = pivot
    return [sum(system[k][-1] * columns[k][i] for k in identified) for i in range(len(f))]


def through_cells(chosen, basis=None):
    """In the limit every chosen cell has a frequency, whatever its share."""

    def fit(f, w, x):
        used = [int(i in chosen and w[i] > 0) for i in range(len(f))]
        x = rows(x)
        terms = x ** np.arange(1, len(chosen)) if x.shape[1] == 1 else x[:, : len(chosen) - 1]
        if basis is not None:
            terms = basis
        elif len(chosen) == 1:
            terms = np.zeros(len(f))
        return linear(f, used, terms) if any(used) else marginal(f, w, x)

    return fit


@cache
def _separable(points):
    design = np.column_stack([np.ones(len(points)), points])

    def has_a_plane(labels):
        sides = (1 - 2 * np.array(labels))[:, None] * design
        return linprog(0 * design[0], sides, -np.ones(len(design)), bounds=(None, None)).status == 0

    return list(filter(has_a_plane, itertools.product((0, 1), repeat=len(points))))


def best_classifiers(f, w, x):
    """The rules 1[xb > 0] with the best score, and among those the most weight treated."""
    gains = [2 * own - 1 for own in f]
    ranks = {rule: (dot(rule, w, gains), dot(rule, w)) for rule in _separable(tuple(map(tuple, rows(x))))}
    best = max(ranks.values())
    return [rule for rule, rank in ranks.items() if rank == best]


def classifier(f, w, x):
    """On one covariate. Of the best rules: a constant one, which has slope 0, and then an increasing one."""
    centred = rows(x)[:, 0] - rows(x).mean()
    return max(best_classifiers(f, w, x), key=lambda rule: (len(set(rule)) == 1, dot(rule, centred)))


def square_loss(fitted, f, w):
    return (np.asarray(w, float) * (np.asarray(fitted, float) - np.asarray(f, float)) ** 2).sum(-1) / sum(w)


def logit(f, w, x):
    """The least-squares logit on one covariate: SciPy from the best points of a scan, and every step."""
    f, w, x = np.array(f, float), np.array(w, float), rows(x)[:, 0]
    x = (x - x.min()) / np.ptp(x)
    seen = np.unique(x[w > 0])
    fits = [np.full(len(f), w @ f / w.sum())]
    if len(seen) < 2:
        return fits[0]
    for sign, middle in itertools.product((1, -1), seen):
        own = np.average(f[x == middle], weights=w[x == middle])
        fits.append(np.where(x == middle, own, sign * (x - middle) > 0))
    indices = np.array(list(itertools.product(np.arange(-9, 9.1, 0.5), repeat=2)))
    starts = []
    for left, right in {*itertools.pairwise(seen), (seen[0], seen[-1])}:
        design = np.column_stack([right - x, x - left]) / (right - left)
        losses = square_loss(expit(indices @ design.T), f, w)
        for side in (indices[:, 0] < indices[:, 1], indices[:, 0] > indices[:, 1]):
            starts.append((losses[side].min(), design, indices[side][losses[side].argmin()]))
    fits += [local_logit(f, w, *start[1:]) for start in sorted(starts, key=lambda start: start[0])[:4]]
    losses = square_loss(fits, f, w)
    return fits[np.flatnonzero(losses <= losses.min() * (1 + 1e-10) + 1e-24)[0]]


def local_logit(f, w, design, start):
    """The fitted values at the local minimum that SciPy finds from `start`."""
    root = np.sqrt(w)

    def jacobian(b):
        return (root * expit(design @ b) * expit(-design @ b))[:, None] * design

    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "max_nfev": 100}
    found = least_squares(lambda b: root * (expit(design @ b) - f), start, jacobian, method="lm", **tight)
    return expit(design @ found.x)


def predict(fit, frequencies, weights, covariates):
    cells = len(covariates)
    return np.array(fit(fractions(frequencies, cells), fractions(weights, cells), covariates), float)


# States


def steps(lower, upper, points):
    return sorted({lower + (upper - lower) * k / max(int(points) - 1, 1) for k in range(int(points))})


def differences(problem):
    """Triples (i, j, most) that say p_j − p_i ≤ most."""
    states, x, found = problem.states, rows(problem.covariates), []
    # Columns that order the cells alike are one covariate.
    ranks = np.array(list({tuple(map(sorted(set(column)).index, column)) for column in x.T})).T
    for i, j in itertools.permutations(range(len(x)), 2):
        if states.increasing and (x[i] >= x[j]).all() and (x[i] > x[j]).any():
            found.append((i, j, 0))
        if states.max_step is not None and np.abs(ranks[i] - ranks[j]).sum() == 1:
            found.append((i, j, exact(states.max_step)))
    return found


def grid(problem):
    """The states as sorted tuples of fractions, or in their own order if they are an array."""
    states, cells = problem.states, len(problem.covariates)
    if isinstance(states, np.ndarray):
        return [tuple(fractions(state, cells)) for state in states]
    lower, upper = fractions(states.lower, cells), fractions(states.upper, cells)
    cube = set(itertools.product(*map(steps, lower, upper, np.broadcast_to(states.points, cells))))
    if states.mean is not None:
        shares = fractions(problem.shares, cells)
        cube = {
            (*p[:i], p[i] + (exact(states.mean) - dot(shares, p)) / shares[i], *p[i + 1 :])
            for p in cube
            for i in range(cells)
            if shares[i]
        }
    limits = differences(problem)
    return sorted(
        p
        for p in cube
        if all(low <= risk <= high for low, risk, high in zip(lower, p, upper, strict=True))
        and all(p[j] - p[i] <= most for i, j, most in limits)
    )


# Regret


def binomial(events, size, risk):
    return math.comb(size, events) * risk**events * (1 - risk) ** (size - events)


def cell_sizes(problem):
    """Pairs of cell sizes and their probability."""
    cells, n = len(problem.covariates), problem.sample.n
    if type(problem.sample).__name__ == "Stratified":
        return [(np.broadcast_to(n, cells).tolist(), 1.0)]
    splits = [sizes for sizes in itertools.product(range(n + 1), repeat=cells) if sum(sizes) == n]
    pairs = [
        (sizes, math.factorial(n) * np.prod(problem.shares**sizes) / math.prod(map(math.factorial, sizes)))
        for sizes in splits
    ]
    return [pair for pair in pairs if pair[1] > 0]


def welfare_options(problem):
    """For each cell, what nature may choose: the four payoffs, and the estimates with their chances."""
    welfare, cells = problem.welfare, len(problem.covariates)
    if type(welfare).__name__ == "Payoffs":
        payoffs = np.array([np.broadcast_to(getattr(welfare, u), cells) for u in ("a0", "a1", "b0", "b1")])
        return [[(tuple(own), [(0, 1)])] for own in payoffs.T]
    if type(welfare).__name__ != "UnknownWelfare":
        return [[((1, 0, u, u), [(0, 1)])] for u in np.broadcast_to(welfare, cells)]

    def estimates(u):
        m = welfare.responses
        return [(u, 1)] if m is None else [(Fraction(k, m), float(binomial(k, m, u))) for k in range(m + 1)]

    return [
        [((1, 0, float(u), float(u)), estimates(u)) for u in steps(low, high, welfare.points)]
        for low, high in zip(fractions(welfare.lower, cells), fractions(welfare.upper, cells), strict=True)
    ]


def treats(prediction, estimate, threshold):
    if math.isinf(threshold):
        return threshold < 0
    if isinstance(prediction, Fraction | int):
        return prediction + estimate > exact(threshold)
    return prediction + float(estimate) > threshold + 1e-7  # the precision of SciPy's fit


class Reference:
    """Regret of a fit in every one of `states`, which default to the problem's grid."""

    def __init__(self, problem, fit, states=None):
        self.cells, x = len(problem.covariates), problem.covariates
        states = grid(problem) if states is None else [fractions(state, self.cells) for state in states]
        self.states, self.shares = np.array(states, float), problem.shares
        self.options, self._parts = welfare_options(problem), {}
        if problem.sample is None:
            self.predictions = [fit(list(p), fractions(self.shares, self.cells), x) for p in states]
            self.chances = None
            return
        self.predictions, chances = [], []
        for sizes, chance in cell_sizes(problem):
            for counts in itertools.product(*(range(n + 1) for n in sizes)):
                frequencies = [Fraction(k, max(n, 1)) for k, n in zip(counts, sizes, strict=True)]
                self.predictions.append(fit(frequencies, list(map(Fraction, sizes)), x))
                chances.append(chance * math.prod(map(binomial, counts, sizes, self.states.T)))
        self.chances = np.array(chances)

    def treated(self, i, threshold, estimates=((0, 1),)):
        """The probability of B in cell i, in each state."""
        chosen = [
            sum(chance * treats(fitted[i], estimate, threshold) for estimate, chance in estimates)
            for fitted in self.predictions
        ]
        return np.array(chosen, float) if self.chances is None else np.array(chosen, float) @ self.chances

    def part(self, i, threshold):
        """Cell i's welfare lost, `[options, states]`: that of the better treatment less that achieved."""
        if (i, threshold) not in self._parts:
            p, lost = self.states[:, i], []
            for (a0, a1, b0, b1), estimates in self.options[i]:
                a, b, q = a0 * (1 - p) + a1 * p, b0 * (1 - p) + b1 * p, self.treated(i, threshold, estimates)
                lost.append(self.shares[i] * (np.maximum(a, b) - (1 - q) * a - q * b))
            self._parts[i, threshold] = np.array(lost)
        return self._parts[i, threshold]

    def values(self, thresholds):
        """Regret in each state, at the worst of all vectors of welfare."""
        parts = [self.part(i, float(t)) for i, t in enumerate(np.broadcast_to(thresholds, self.cells))]
        return np.max([sum(choice) for choice in itertools.product(*parts)], 0)

    def position(self, state, tolerance=1e-12):
        """Where a state is among the states. It is an error if it is not there."""
        return np.flatnonzero(np.abs(self.states - state).max(1) < tolerance)[0]

    def minimax(self, candidates, common=False):
        vectors = candidates if common else itertools.product(candidates, repeat=self.cells)
        return min(self.values(vector).max() for vector in vectors)


def fixed_regret(problem, treatments):
    """The maximum regret of fixed treatments over the whole set: a linear program for each set of errors."""
    states, cells = problem.states, len(treatments)
    if isinstance(states, np.ndarray):
        return Reference(problem, cell).values(np.where(treatments, -np.inf, np.inf)).max()
    limits, unit = differences(problem), np.eye(cells)
    constraints = {"bounds": np.broadcast_to(np.stack(np.broadcast_arrays(states.lower, states.upper), -1), (cells, 2))}
    if limits:
        constraints["A_ub"] = [unit[j] - unit[i] for i, j, _ in limits]
        constraints["b_ub"] = [float(most) for *_, most in limits]
    if states.mean is not None:
        constraints |= {"A_eq": [problem.shares], "b_eq": [states.mean]}
    lines = []  # for each cell, the loss at risks 0 and 1 of each way to be wrong, or of being right
    for options, share, treated in zip(welfare_options(problem), problem.shares, treatments, strict=True):
        gains = [np.array([b0 - a0, b1 - a1]) for (a0, a1, b0, b1), _ in options]
        lines.append([np.zeros(2), max((share * (-gain if treated else gain) for gain in gains), key=sum)])
    worst = 0.0
    for choice in itertools.product(*lines):
        at_zero, at_one = np.array(choice).T
        worst = max(worst, at_zero.sum() - linprog(at_zero - at_one, **constraints).fun)
    return worst


def no_data(problem):
    vectors = itertools.product((False, True), repeat=len(problem.covariates))
    return min(fixed_regret(problem, vector) for vector in vectors)
