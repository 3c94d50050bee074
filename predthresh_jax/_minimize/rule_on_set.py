"""The best rule over the whole set, for any number of cells of any size.

Cells that nothing links are separate games. Many linked cells are cut into blocks, which are played as if they were
separate too. That only gives nature more states, so the blocks' guarantees add to a valid one.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from predthresh_jax._devices import clock
from predthresh_jax._devices.checkpoint import digest
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.proofs.patches import bound_cut_tables
from predthresh_jax._maximize.search.starts import alike_states
from predthresh_jax._maximize.search.terrains import moves_of
from predthresh_jax._maximize.verdict import verdict_on
from predthresh_jax._minimize.bayes import Bayes, bayes_regret
from predthresh_jax._minimize.block_game import LARGEST_BLOCK, BlockRule, best_for_block
from predthresh_jax._minimize.no_data import best_without_data
from predthresh_jax._minimize.rule_on_grid import OUT_OF_TIME, sizes_for_a_rule
from predthresh_jax._minimize.single_cells import SingleCells, best_for_single_cells
from predthresh_jax._minimize.worth import worth_in_data
from predthresh_jax._problem.cuts import Block, single
from predthresh_jax._problem.region import chains_of, components_of
from predthresh_jax._problem.results import OptimalRule
from predthresh_jax._problem.rules import CutRule
from predthresh_jax._problem.samples.base import MOST_OBSERVATIONS
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.states import States
from predthresh_jax._problem.welfare import payoffs_of
from predthresh_jax.kernels._arrays import ratio

_BLOCK_SECONDS = {5: 45.0, 4: 15.0, 3: 4.0, 2: 1.0}  # to plan for a block's game and proofs, on two CPU cores
_GAME_PART, _PRIOR_PART, _PROOF_PART = 0.45, 0.15, 0.4  # of the time left at each stage
_PROOF_GAP = 1 / 3  # of `gap` times the regret of the cells on their own, which is the tolerance of a proof
_ALLOWANCE = 3  # standard errors that a simulated lower bound gives up
_STILL_PROVEN = 0.04  # a proven bound further above the worst value found is not the one to report
_GROUPS = 3  # of cells with one risk, in the prior for many linked cells

_SMALL_BLOCKS = "To end in time, the cells were cut into small blocks, so a better rule may exist. Raise time_limit."
_MEAN_DROPPED = "Blocks of cells know the mean only as bounds on each risk, so a much better rule may exist."
_NOT_PROVEN = "The proof did not close, so the rule's maximum regret may be above upper. Raise time_limit."


class Guarantee(NamedTuple):
    rule: CutRule
    value: float
    proven: bool
    state: np.ndarray  # the worst found


class _Budget(NamedTuple):
    """For the games."""

    gap: float
    deadline: float
    seed: int


def _partition(spec: Spec, components: list[np.ndarray], seconds: float) -> list[np.ndarray]:
    """The largest blocks that the time allows. Blocks that are alike are solved once."""
    region = spec.convex_set()
    for largest in (LARGEST_BLOCK, 4, 3, 2):
        chain = min(largest, 4)  # five are worth their time only if no link is then lost
        blocks = [
            b for cells in components for b in ([cells] if len(cells) <= largest else chains_of(region, cells, chain))
        ]
        kinds = {digest(spec.part(cells).identity): len(cells) for cells in blocks if len(cells) > 1}
        if sum(_BLOCK_SECONDS[size] for size in kinds.values()) <= seconds:
            return blocks
    return list(np.arange(spec.cells)[:, None])


def _games(spec: Spec, blocks: list[np.ndarray], budget: _Budget) -> dict[int, BlockRule]:
    """By each block's first cell."""
    parts = {int(cells[0]): spec.part(cells) for cells in blocks if len(cells) > 1}
    names, solved = {first: digest(part.identity) for first, part in parts.items()}, dict[str, BlockRule]()
    for first, name in names.items():
        if name not in solved:
            share = (budget.deadline - clock.now()) / (len(set(names.values())) - len(solved))
            solved[name] = best_for_block(parts[first], budget.gap, clock.now() + share, budget.seed)
    return {first: solved[name] for first, name in names.items()}


def _cell_by_cell(sizes: np.ndarray, needed: np.ndarray) -> CutRule:
    return CutRule(sizes, [single(cell, each) for cell, each in enumerate(needed)])


def _guarantee(spec: Spec, rule: CutRule, tolerance: float, seconds: float) -> Guarantee:
    evaluator = Evaluator.build(spec, rule, Settings())
    bracket = Bracket(evaluator, np.full(spec.cells, 0.5), tolerance, clock.now() + seconds)
    found = bound_cut_tables(bracket, evaluator.model.blocks)
    if not bracket.is_closed:  # the blocks' worst states may break the links between them, and lose little once mended
        bracket.offer(alike_states(spec, moves_of(spec)))
        bracket.polish()
    is_close = bracket.upper <= (1 + _STILL_PROVEN) * found + tolerance + 2 * bracket.rounding
    return Guarantee(rule, bracket.upper if is_close else found, bool(is_close), bracket.states[0])


def _merged_prior(part: Spec, budget: _Budget) -> tuple[np.ndarray, np.ndarray]:
    """For many linked cells: the least favourable prior when they move in a few groups, lowest covariates first."""
    region, stakes, group = part.convex_set(), part.shares * part.stakes.slope, np.empty(part.cells, int)
    group[np.argsort(region.links.ranks.sum(1), kind="stable")] = (
        np.arange(part.cells) * min(_GROUPS, part.cells) // part.cells
    )
    weights = np.bincount(group, stakes + 1e-12)
    best, lower, upper = (
        np.bincount(group, (stakes + 1e-12) * each) / weights for each in (part.default_thresholds, *part.risk_range)
    )
    sizes = np.bincount(group, part.fit_weights).clip(1, MOST_OBSERVATIONS)
    states = States(
        lower=lower.min(), upper=min(upper.max(), 1), increasing=region.links.increasing, max_step=region.links.max_step
    )
    merged = Spec(
        np.arange(len(best), dtype=float), payoffs_of(1.0, -best), weights / weights.sum(), states, Stratified(sizes)
    )
    found = best_for_block(merged, *budget)
    return region.retract(found.states[:, group]), found.prior


def _lower_bound(
    spec: Spec, components: list[np.ndarray], singles: SingleCells, games: dict[int, BlockRule], budget: _Budget
) -> Bayes:
    """Separate sets of cells have independent priors, which are shown as one by matching their quantiles."""
    value, error, priors, solved = 0.0, 0.0, [], dict[str, Bayes]()
    linked = sum(len(cells) > 1 for cells in components)
    for cells in components:
        if len(cells) == 1 and spec.convex_set().mean is None:
            found = Bayes(singles.bayes_regret[cells[0]], 0.0, singles.risks[cells].T, singles.chances[cells[0]])
        elif (name := digest((part := spec.part(cells)).identity)) in solved:
            found = solved[name]
        else:
            whole = games.get(int(cells[0]))
            is_whole = whole is not None and whole.states.shape[1] == len(cells)
            prior = (whole.states, whole.prior) if whole and is_whole else _merged_prior(part, budget)
            found = solved[name] = bayes_regret(part, *prior, budget.seed, 1 / max(linked, 1))
        value, error = value + found.value, error + found.std_error  # sets that are alike share their draws
        priors.append(found)
    ends = np.unique(np.concatenate([[0, 1], *(found.prior.cumsum() for found in priors)]).round(12).clip(0, 1))
    states = np.empty((len(ends) - 1, spec.cells))
    for cells, found in zip(components, priors, strict=True):
        places = np.searchsorted(found.prior.cumsum(), (ends[1:] + ends[:-1]) / 2).clip(max=len(found.prior) - 1)
        states[:, cells] = found.states[places]
    order = np.argsort(-np.diff(ends), kind="stable")
    return Bayes(value, error, states[order], np.diff(ends)[order])


def _within_the_mean(spec: Spec) -> Spec:
    """With bounds as tight as a known mean implies, since blocks keep the bounds and not the mean."""
    region = spec.convex_set("optimal_rule over the set")
    if region.mean is None:
        return spec
    to_spare, to_lack = region.mean - spec.shares @ region.lower, spec.shares @ region.upper - region.mean
    lower, upper = region.envelopes(
        np.maximum(region.lower, region.upper - ratio(to_lack, spec.shares, np.inf)),
        np.minimum(region.upper, region.lower + ratio(to_spare, spec.shares, np.inf)),
    )
    mean = region.mean if spec.cells > 1 else None  # one cell's bounds now say it all
    return replace(spec, states=replace(region, lower=np.minimum(lower, upper), upper=upper, mean=mean))


class BlockGames:
    """Making one cuts the cells into blocks and plays their games. Each later step takes a part of the time left."""

    def __init__(self, spec: Spec, seed: int, gap: float, time_limit: float) -> None:
        if not sizes_for_a_rule(spec).is_fixed:
            raise InputError(
                f"sample is {spec.sample!r}, but over the set optimal_rule needs the cell sizes. Give those that were "
                "observed, as Stratified(sizes)."
            )
        spec.refuse_unless_plain("optimal_rule over the set")
        self._given, self._seed, self._gap, self._time_limit = spec, seed, gap, time_limit
        self._deadline, self.spec = clock.now() + time_limit, _within_the_mean(spec)
        self._components, self._singles = components_of(self.spec.convex_set()), best_for_single_cells(self.spec)
        self._blocks = _partition(self.spec, self._components, time_limit)
        self._drops_the_mean = self.spec.convex_set().mean is not None and len(self._blocks) > 1
        self._games = _games(self.spec, self._blocks, self._budget(_GAME_PART))

    def _seconds(self, part: float) -> float:
        return part * max(self._deadline - clock.now(), self._time_limit / 10)

    def _budget(self, part: float) -> _Budget:
        return _Budget(self._gap, clock.now() + self._seconds(part), self._seed)

    @property
    def notes(self) -> list[str]:
        notes = {
            OUT_OF_TIME: not all(game.in_time for game in self._games.values()),
            _SMALL_BLOCKS: len(self._blocks) > len(_partition(self.spec, self._components, np.inf)),
            _MEAN_DROPPED: self._drops_the_mean,
        }
        return [note for note, applies in notes.items() if applies]

    def lower_bound(self) -> Bayes:
        return _lower_bound(self.spec, self._components, self._singles, self._games, self._budget(_PRIOR_PART))

    @cached_property
    def _without_data(self) -> Guarantee:
        choice = best_without_data(self._given, Settings(), self._seconds(_PROOF_PART))
        verdict, sizes = verdict_on(choice.nature, choice.thresholds), self.spec.fit_weights
        rule = _cell_by_cell(sizes, (sizes + 1) * (choice.thresholds > 0))
        return Guarantee(rule, verdict.upper or 0.0, True, verdict.worst.state)

    def best(self, may_randomise: bool, time_part: float) -> Guarantee:
        """The rule of the blocks, unless the cells do better each on its own, or fixed treatments with a known mean."""
        sizes, needed = self.spec.fit_weights, self._singles.needed if may_randomise else self._singles.whole
        rules, seconds = [_cell_by_cell(sizes, needed)], self._seconds(time_part)

        def table(cells: np.ndarray) -> Block:
            if len(cells) == 1:
                return single(cells[0], needed[cells[0]])
            game = self._games[cells[0]]
            return (game.randomised if may_randomise else game.deterministic)._replace(cells=cells)

        if self._games:
            rules.append(CutRule(sizes, list(map(table, self._blocks))))
        tolerance = _PROOF_GAP * self._gap * self._singles.whole_regret.sum() + 1e-13
        found = [_guarantee(self.spec, rule, tolerance, seconds) for rule in rules]
        return min([*found, self._without_data] if self._drops_the_mean else found, key=lambda each: each.value)


def best_on_set(spec: Spec, seed: int, gap: float, time_limit: float) -> OptimalRule:
    games = BlockGames(spec, seed, gap, time_limit)
    bayes = games.lower_bound()
    plain, mixed = games.best(False, _PROOF_PART), games.best(True, 2 * _PROOF_PART)
    best = mixed if mixed.value <= plain.value or mixed.proven > plain.proven else plain
    return OptimalRule(
        float(np.clip(bayes.value - _ALLOWANCE * bayes.std_error, 0, best.value)),
        best.value,
        best.rule,
        bayes.prior,
        bayes.states,
        notes=(*games.notes, *[_NOT_PROVEN] * (not best.proven)),
        over="set",
        proven=best.proven,
        std_error=bayes.std_error,
        deterministic=plain.rule,
        deterministic_upper=plain.value,
        deterministic_proven=plain.proven,
        deterministic_state=plain.state,
        worth_in_data=worth_in_data(games.spec, best.value),
    )
