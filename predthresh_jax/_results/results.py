"""What the calls return."""

from dataclasses import dataclass, field

import numpy as np

from predthresh_jax._common.text import percent
from predthresh_jax._predictors.base import Predictor, widths_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.kinds import SEARCH_MISSES, Kind
from predthresh_jax._results.printing import Columns, Printable
from predthresh_jax._rules.rules import CutRule, Rule

_ERRORS = 2  # standard errors by which a simulated value may well be too low
_WAYS = {
    "limit": "in the limit",
    "exact": "for finite samples",
    "monte_carlo": "for finite samples",
    "no_data": "with no data",
}


def rule_in_words(threshold: float, welfare_known: bool = True, width: float = 0.0) -> str:
    if np.isinf(threshold):
        return "always B" if threshold < 0 else "always A"
    if width:
        estimate = "the estimated risk" if welfare_known else "the estimated risk plus the estimated welfare of B"
        return (
            f"P(B) rises from 0 to 1 as {estimate} goes from {threshold - width / 2:.4g} to {threshold + width / 2:.4g}"
        )
    if not welfare_known:
        return f"B if the estimated risk plus the estimated welfare of B is above {threshold:.4g}"
    return f"B if the estimated risk is above {percent(threshold)}"


@dataclass(frozen=True, eq=False, repr=False)
class Regret(Printable):
    """The regret of a rule, in one state (equation 15) or at its worst (the inner maximum of problem 16 or 17).

    Attributes:
        value: Regret in `state`.
        state: The risks `[cells]`; the worst ones unless `over` is "state" or "sampled".
        by_cell: Each cell's part, weighted by its share. They sum to `value`.
        thresholds: The rule's thresholds `[cells]`.
        treated: The probability that each cell gets B in `state`.
        method: "limit", "exact", "monte_carlo" or "no_data".
        over: What `value` is the maximum over: "state", "grid", the whole "set", or one state's "sampled" risks.
        std_error: The standard error of a simulated `value`, and otherwise 0.
        upper: Over the set, a proven bound on the supremum; `lower` is `value`.
        upper_is_simulated: Whether that proof needs a simulated constant, and so fails with a chance of 1e-9.
        upper_is_approximate: Whether the proof's conditions hold only roughly, as for a cut of out-of-fold scores.
        proven: Over the set, whether the bounds are within the tolerance of each other.
        welfare: With `UnknownWelfare`, the worst U_xB `[cells]`.
        sampled: With `missing` or `shift`, the risks `[cells]` that samples come from. `state` is the population's.
        unconverged: How many model fits did not converge.
        notes: Warnings about this result.
        states_tried: In how many states the search scored the rule, or 0 if there was no search. The steps inside its
            compiled local searches are not counted.
        hardly_searched: Whether so few states were tried that the true maximum may be far above `value`.
        restarts: How many of the search's restarts were scored at their ends.
        restarts_near_best: How many of them ended within 2% of the best. If few did, a worse state may well exist.
        trace: From a gradient descent, the smoothed objective `[steps, restarts]`.
        predictor: The rule's predictor. From `search_jointly`, the tuned one.
        hard_states: From `search_jointly`, the states `[states, cells]` that nature found hardest for this rule while
            it was tuned, the worst first. They show where it is weak, and can be the `starts` of another search.

    Examples:
        >>> import predthresh_jax as pt
        >>> worst = pt.max_regret(pt.Problem([0], welfare=0.8), pt.Cell(), thresholds=0.5)
        >>> round(worst.value, 6), worst.state.tolist(), worst.status
        (0.3, [0.5], 'exact on the grid')
    """

    value: float
    state: np.ndarray
    by_cell: np.ndarray
    thresholds: np.ndarray
    treated: np.ndarray
    method: str
    over: str
    predictor: Predictor
    std_error: float = 0.0
    upper: float | None = None
    proven: bool = False
    welfare: np.ndarray | None = None
    unconverged: int = 0
    notes: tuple[str, ...] = ()
    trace: np.ndarray | None = None
    restarts: int = 0
    restarts_near_best: int = 0
    sampled: np.ndarray | None = None
    upper_is_simulated: bool = False
    upper_is_approximate: bool = False
    _covariates: tuple[str, ...] = ()  # each cell's covariates, in words
    _in_the_limit: bool = False  # `method` does not show this if a model's own randomness was simulated
    states_tried: int = 0
    hardly_searched: bool = False
    hard_states: np.ndarray | None = None

    @property
    def lower(self) -> float:
        """The same number as `value`. Over the set, it is a lower bound on the maximum regret."""
        return self.value

    @property
    def status(self) -> str:
        """A label that says what kind of number `value` is, such as "proven", "lower bound" or "exact on the grid"."""
        return str(kind_of(self))

    def _bound(self) -> str:
        if self.upper_is_approximate:
            return f"about {self.upper:.3g} (approximate)"
        return f"{self.upper:.6g} ({Kind.ALL_BUT_PROVEN if self.upper_is_simulated else Kind.PROVEN})"

    def _on_the_search(self) -> str:
        if self.hardly_searched:
            return f". The search has hardly run, with only {self.states_tried:,} states tried"
        if not self.restarts:
            return ""
        agreeing = f"{self.restarts_near_best} of {self.restarts} restarts came within 2% of the best"
        if not self.states_tried:  # as in an earlier release's pickle
            return f". In the search, {agreeing}"
        return f". In a search of {self.states_tried:,} states, {agreeing}"

    def _sentence(self) -> str:
        error = f", standard error {self.std_error:.2g}" if self.method == "monte_carlo" else ""
        way = _WAYS.get("limit" if self._in_the_limit and self.method == "monte_carlo" else self.method, "")
        if self.over == "state":
            return f"Regret {self.value:.6g} {way} ({self.status}{error})."
        if self.over == "grid":
            return f"Maximum regret {self.value:.6g} {way} ({self.status}{error}). In the worst state:"
        if self.proven:
            span = f"is between {self.value:.6g} and {self.upper:.6g} (proven)"
        else:
            span = f"is at least {self.value:.6g} ({self.status}{error}), and at most {self._bound()}"
            span += self._on_the_search()
        if self.over == "sampled":
            return f"Regret in this state, at its worst sampled risks, {way} {span}."
        return f"Maximum regret over the whole set {way} {span}. In the worst state found:"

    def _columns(self) -> Columns:
        welfare = {} if self.welfare is None else {"welfare": self.welfare}
        widths = widths_of(self.predictor)
        ramps = np.broadcast(self.thresholds, 0.0 if widths is None else widths)
        rules = [rule_in_words(threshold, self.welfare is None, width) for threshold, width in ramps]
        return {
            "cell": np.arange(len(self.state)),
            **({"covariates": self._covariates} if self._covariates else {}),
            "rule": rules,
            "risk": self.state,
            **({} if self.sampled is None else {"sampled risk": self.sampled}),
            **welfare,
            "P(B)": self.treated,
            "regret": self.by_cell,
        }


def kind_of(result: Regret) -> Kind:
    is_simulated = result.method == "monte_carlo"
    if result.over == "state":
        return Kind.SIMULATED if is_simulated else Kind.EXACT
    if result.over == "grid":
        return Kind.SIMULATED_ON_GRID if is_simulated else Kind.EXACT_ON_GRID
    if result.proven:
        return Kind.PROVEN
    return Kind.SIMULATED_LOWER_BOUND if is_simulated else Kind.LOWER_BOUND


def plausible_maximum(result: Regret) -> float:
    """A cautious estimate of maximum regret: the value, plus two standard errors, plus what a search may miss."""
    missed = SEARCH_MISSES * result.value if kind_of(result).is_searched else 0.0
    return result.value + missed + _ERRORS * result.std_error


def break_even_in(spec: Spec, result: Regret) -> np.ndarray:
    """The risks at which A and B are equally good, for the welfare of the result's state."""
    return spec.default_thresholds if result.welfare is None else 1 - result.welfare


def chance_of_error(spec: Spec, result: Regret) -> np.ndarray:
    """The probability that each cell gets the worse treatment in the result's state."""
    margin = (result.state - break_even_in(spec, result)).round(12)
    return np.select([margin > 0, margin < 0], [1 - result.treated, result.treated], 0.0).clip(0, 1)


@dataclass(frozen=True, eq=False, repr=False)
class SampleSize(Printable):
    """The sample size that reaches a target for maximum regret, the inner maximum of problem 16.

    The paper has no equation for the size itself.

    Attributes:
        n: The size from which regret stayed at or below `target`, through `checked_to`.
        first: The least size found to reach it. Regret does not fall smoothly, so larger sizes may miss it again.
        checked_to: Every size from `n` to this one was checked.
        target: The most regret that is allowed.
        sizes: Every size tried, in increasing order.
        values: The maximum regret at each of `sizes`.
        unit: What a size counts, in words: observations "a cell, on average", or "in all".
        status: The weakest `Regret.status` among the values.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0], welfare=0.5, sample=pt.Stratified(1))
        >>> size = pt.sample_size_for(problem, pt.Cell(), target=0.1)
        >>> size.first, size.n
        (1, 3)
    """

    n: int
    first: int
    checked_to: int
    target: float
    sizes: np.ndarray
    values: np.ndarray
    unit: str
    status: str

    def _sentence(self) -> str:
        earlier = f" It first gets there at {self.first:,}, and rises again." if self.first < self.n else ""
        peaks = " and at the highest peaks after it" if self.sizes[-1] > self.checked_to else ""
        claim = "No state was found with regret above" if Kind(self.status).is_searched else "Maximum regret is at most"
        return (
            f"{claim} {self.target:g} from n = {self.n:,} ({self.unit}), as checked at every size to "
            f"{self.checked_to:,}{peaks} ({self.status}).{earlier}"
        )

    def _columns(self) -> Columns:
        return {"n": self.sizes, "maximum regret": self.values}


@dataclass(frozen=True, eq=False, repr=False)
class OptimalRule(Printable):
    """Bounds on the least maximum regret, over the grid or the whole set, of any function of the counts.

    `optimal_rule` gives one. It is problem 16 with no restriction on the rule, which the paper does not solve.

    Attributes:
        lower: The Bayes regret under `prior`, less three times `std_error`. No rule has a maximum regret below it,
            unless its simulation erred by more than that.
        upper: A proven bound on the maximum regret of `rule`, however loose.
        value: The regret of `rule` in `state`, the worst case found. On the grid it is `upper`.
        state: The risks `[cells]` of that case.
        rule: The best rule found.
        prior: The least favourable prior found: a probability for each of `states`.
        states: `[states, cells]`, the likeliest first.
        notes: Warnings about this result.
        over: "grid" or "set". The fields below are for the set.
        by: Whether the rule was chosen by its "upper" or by its "value".
        proven, deterministic_proven: Always True, since `upper` and `deterministic_upper` are proven. They may be
            far from `lower`.
        upper_is_simulated: Whether the proof needs a simulated constant, and so fails with a chance of 1e-9.
        std_error: The standard error of the Bayes regret, if that is simulated.
        value_error: The standard error of `value`, if that is simulated.
        parts: A group number for each cell. Under the prior, each group draws its row of `states` independently.
        sampled, sampled_states: With `missing` or `shift`, the risks that samples come from in `state` and `states`.
        deterministic: `rule` if that never randomises, and otherwise the best that does not. It explains itself, and
            works as a predictor.
        deterministic_upper: Its own proven bound.
        deterministic_state: The worst risks that were found for it.
        worth_in_data: About how many times larger every cell must be for cell frequencies, each with a searched
            threshold, to match the figure that `by` names. None if no allowed size would do, if nothing can be lost,
            and with `missing` or `shift`.

    Examples:
        These bounds hold on the grid alone. For a real decision, add `over="set"`.

        >>> import predthresh_jax as pt
        >>> best = pt.optimal_rule(pt.Problem([0], welfare=0.5, sample=pt.Stratified(1)))
        >>> round(best.lower, 2), round(best.upper, 2)
        (0.06, 0.06)
    """

    lower: float
    upper: float
    rule: Rule
    prior: np.ndarray
    states: np.ndarray
    notes: tuple[str, ...] = ()
    over: str = "grid"
    proven: bool = True
    std_error: float = 0.0
    deterministic: CutRule | None = None
    deterministic_upper: float | None = None
    deterministic_proven: bool = False
    deterministic_state: np.ndarray | None = None
    worth_in_data: float | None = None
    _game: str | None = None  # a digest of the problem that was solved
    value: float = np.nan
    value_error: float = 0.0
    state: np.ndarray = field(default_factory=lambda: np.zeros(0))
    sampled: np.ndarray | None = None
    by: str = "upper"
    upper_is_simulated: bool = False
    parts: np.ndarray | None = None
    sampled_states: np.ndarray | None = None

    @property
    def status(self) -> str:
        """A label that says what kind of number `upper` is. It says nothing of `value`, which may be far below."""
        if self.over == "grid":
            return str(Kind.EXACT_ON_GRID)
        return str(Kind.ALL_BUT_PROVEN if self.upper_is_simulated else Kind.PROVEN)

    def _sentence(self) -> str:
        if self.over == "set":
            simulated = "simulated, less three standard errors" if self.std_error else "proven"
            error = f"simulated, standard error {self.value_error:.2g}" if self.value_error else "exact in its state"
            sentences = [
                f"Over the whole set, no rule has a maximum regret below {self.lower:.6g} ({simulated}).",
                f"This one has at most {self.upper:.6g} ({self.status}).",
                f"The worst case found for it is {self.value:.6g} ({error}).",
            ]
            if self.deterministic is not self.rule:
                sentences.append(f"Its deterministic version has at most {self.deterministic_upper:.6g}.")
            if (self.worth_in_data or 1) > 1:
                sentences.append(
                    f"Cell frequencies with tuned thresholds would need about {self.worth_in_data} times the data."
                )
            apart = self.parts is not None and self.parts.any()
            prior = "The least favourable prior, which is the mix of states behind the lower bound"
            if apart:
                prior += ", with a row drawn independently for each group of cells in `parts`"
            return f"{' '.join(sentences)} {prior}:"
        return (
            f"The best rule's maximum regret on the grid is between {self.lower:.6g} and {self.upper:.6g} "
            "(proven). The least favourable prior:"
        )

    def _columns(self) -> Columns:
        return {
            "probability": self.prior,
            **{f"risk {cell}": risks for cell, risks in enumerate(self.states.T)},
        }


def is_for_another_problem(best: OptimalRule, game: str) -> bool:
    """Whether the rule was found for a problem other than the one whose hash is `game`."""
    return best._game not in (None, game)
