"""Bound regret in the limit by mixed-integer programs, for predictions linear or piecewise constant in the risks.

B needs a strict inequality, which a program cannot state. So the program allows ties on either side, which
can only raise its value. Each pattern of decisions that it returns is then tested by a linear program for a
state that really produces it. If there is one, the pattern's supremum is approached from that state. If
not, the pattern is cut off and the program is solved again.
"""

from collections.abc import Callable

import numpy as np

from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.proofs.program import MARGIN, Conditions, RegretProgram, constraint
from predthresh_jax.kernels._regret import decide

_MOST_CELLS_FOR_TRIPLES = 64  # beyond that only pairs are compared, since triples grow with the cube
_LISTED_FROM = 9  # from this many cells, the patterns of decisions are listed and bounded one by one
_MOST_PATTERNS = 1500  # the most patterns that are listed


def _implied(rows: np.ndarray, constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cutting planes (A, b), with A z ≤ b for the binary decisions z, when the scores are `rows @ p + constants`.

    One arises wherever a cell's score is a positive combination of one or two others'. With one covariate they leave
    only the patterns that a line can produce. Without them a state where all predictions tie would allow any pattern,
    and each would have to be cut off in turn.
    """
    cells = len(rows)
    gram = rows @ rows.T
    j, i, k = np.indices((cells, cells, cells if cells <= _MOST_CELLS_FOR_TRIPLES else 1)).reshape(3, -1)
    k = k if cells <= _MOST_CELLS_FOR_TRIPLES else i
    wanted = (i <= k) & (j != i) & (j != k) & np.isfinite(constants[[i, j, k]]).all(0)
    j = j[wanted]
    i = i[wanted]
    k = k[wanted]
    with np.errstate(all="ignore"):
        area = gram[i, i] * gram[k, k] - gram[i, k] ** 2
        a = np.where(i == k, gram[i, j] / gram[i, i] / 2, (gram[i, j] * gram[k, k] - gram[k, j] * gram[i, k]) / area)
        b = np.where(i == k, a, (gram[k, j] * gram[i, i] - gram[i, j] * gram[i, k]) / area)
        residual = np.abs(rows[j] - a[:, None] * rows[i] - b[:, None] * rows[k]).max(1, initial=0)
        holds = (a > 1e-6) & (b > 1e-6) & (residual < 1e-11) & ((i == k) | (area > 1e-9 * gram[i, i] * gram[k, k]))
        excess = constants[j] - a * constants[i] - b * constants[k]
    identity = np.eye(cells)
    cuts = []
    limits = []
    for sign in (1, -1):  # both others A makes it A; both B makes it B
        chosen = holds & (sign * excess <= 1e-11)
        others = np.maximum(identity[i[chosen]], identity[k[chosen]])
        cuts.append(sign * (identity[j[chosen]] - others))
        limits.append((others.sum(1) - 1) * (sign < 0))
    return np.vstack(cuts), np.concatenate(limits)


def _list_patterns(cuts: np.ndarray, limits: np.ndarray, always: np.ndarray, ever: np.ndarray) -> np.ndarray | None:
    """The patterns of decisions z, `[patterns, cells]`, with `cuts @ z ≤ limits`, or None if they are too many.

    `always` marks the cells that must get B, and `ever` those that can.
    """
    last = np.where(cuts != 0, np.arange(len(ever)), 0).max(1)
    patterns = np.zeros((1, 0))
    for cell in range(len(ever)):
        options = np.unique([always[cell], ever[cell]])
        patterns = np.column_stack([np.repeat(patterns, len(options), 0), np.tile(options, len(patterns))])
        patterns = patterns[(patterns @ cuts[last == cell, : cell + 1].T <= limits[last == cell]).all(1)]
        if len(patterns) > _MOST_PATTERNS:
            return None
    return patterns > 0


def _bound_each(bracket: Bracket, decisions: np.ndarray, conditions_of: Callable[[int], Conditions]) -> None:
    """Bound maximum regret by best-first search over the patterns of `decisions[patterns, cells]`.

    The pattern with the highest bound gets its linear relaxation, and then an exact solution if it is still the
    highest. `conditions_of` gives the inequalities on the risks that produce a pattern.
    """
    program = RegretProgram(bracket)
    region = bracket.region
    best = bracket.evaluator.spec.default_thresholds
    bounds = np.where(decisions, best - region.lower, region.upper - best).clip(0) @ program.weights
    visits = np.zeros(len(bounds), int)
    while not bracket.is_done and visits[top := int(bounds.argmax())] < 2:
        conditions = conditions_of(top)
        exactly = bool(visits[top])
        visits[top] += 1
        inside = program.inside(conditions)[0] if exactly else None
        if exactly and inside is None:
            bounds[top] = -np.inf
        else:
            holds = constraint(len(best), low=-conditions.constants, risk=conditions.rows)
            enough = bracket.lower + bracket.tolerance / 4 if exactly and len(bracket.states) else -np.inf
            more = [holds, program.at_least(enough)]
            bound, variables = program.solve(more, decisions[top], decisions[top], relaxed=not exactly)
            bounds[top] = min(bounds[top], max(bound, enough))
            if inside is not None and variables is not None:
                program.approach(conditions, variables, inside)
        if bounds.max() > -np.inf:
            bracket.prove(bounds.max())


def bound_affine(bracket: Bracket, matrix: np.ndarray, intercept: np.ndarray) -> None:
    """Bound maximum regret in the limit by mixed-integer programming, for the predictions `matrix @ p + intercept`."""
    region = bracket.region
    cells = len(matrix)
    constants = intercept - bracket.thresholds
    lowest = constants + np.minimum(matrix * region.lower, matrix * region.upper).sum(1)
    highest = constants + np.maximum(matrix * region.lower, matrix * region.upper).sum(1)
    always, ever = lowest > MARGIN, highest > MARGIN
    free = ever & ~always
    rows = matrix[free]
    shift = constants[free]
    identity = np.eye(cells)[free]

    def conditions_of(decisions: np.ndarray) -> Conditions:
        signs = np.where(decisions[free], 1.0, -1.0)
        return Conditions(signs[:, None] * rows, signs * shift, signs > 0)

    implied, limits = _implied(matrix, constants)
    if cells >= _LISTED_FROM and (patterns := _list_patterns(implied, limits, always, ever)) is not None:
        _bound_each(bracket, patterns, lambda number: conditions_of(patterns[number]))
        return
    program = RegretProgram(bracket)
    low = lowest[free].clip(None, 0)
    high = highest[free]
    cuts = [
        constraint(cells, high=limits, treat=implied),
        constraint(cells, high=-shift, risk=rows, treat=-high[:, None] * identity),
        constraint(cells, low=low - shift, risk=rows, treat=low[:, None] * identity),
    ]
    while not bracket.is_done:
        bound, variables = program.solve(cuts, always, ever)
        if bound > -np.inf:
            bracket.prove(bound)
        if variables is None:
            return
        conditions = conditions_of(variables[1] > 0.5)
        inside, conflict = program.inside(conditions)
        if inside is not None:
            program.approach(conditions, variables, inside)
            return
        signs = np.where(conditions.strict, 1.0, -1.0) * conflict
        cuts.append(constraint(cells, high=(signs > 0).sum() - 1, treat=(signs @ identity)[None]))


def bound_classifier(bracket: Bracket, rules: np.ndarray) -> None:
    """Bound the maximum regret, in the limit, of a classifier that picks the best of `rules[rules, cells]`.

    A rule is picked where it beats those before it in the order that breaks ties, and at least equals the rest.
    """
    shares = bracket.region.shares
    rules = rules[np.argsort(-(rules @ shares).round(10), kind="stable")]

    def wins(rule: int) -> Conditions:
        lead = (rules[rule] - rules) * shares
        return Conditions(2 * lead, -lead.sum(1), np.arange(len(rules)) < rule)

    _bound_each(bracket, decide(rules, bracket.thresholds), wins)
