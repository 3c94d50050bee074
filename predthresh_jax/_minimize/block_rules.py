"""Rules that give B once a cell's event count reaches a cut-off, found by solving games on small blocks of cells.

Cells that no constraint links are separate games. Many linked cells are split into blocks, which are solved as if they
were separate too. That relaxation only gives nature more states, so the blocks' upper bounds add to a valid one.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.checkpoint import digest
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.proofs.patches import bound_cut_tables
from predthresh_jax._maximize.verdict import verdict_on
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._minimize.block_game import LARGEST_BLOCK, BlockRule, best_for_block
from predthresh_jax._minimize.no_data import best_without_data
from predthresh_jax._minimize.priors.bayes import Bayes, bayes_regret, independent
from predthresh_jax._minimize.rule_on_grid import OUT_OF_TIME
from predthresh_jax._minimize.single_cells import best_for_single_cells
from predthresh_jax._predictors.blocks import Block, single
from predthresh_jax._predictors.prior import Prior
from predthresh_jax._problem.spec import Spec
from predthresh_jax._rules.rules import CutRule
from predthresh_jax._states.region import chains_of, components_of
from predthresh_jax._states.starts import alike_risks
from predthresh_jax._states.state_list import StateList
from predthresh_jax.kernels._arrays import ratio

_BLOCK_SECONDS = {5: 45.0, 4: 15.0, 3: 4.0, 2: 1.0}  # to solve and bound a block of each size, on two CPU cores
_LONGEST_CHAIN = 4  # the most cells in a block that drops links. Five are worth their time only if none is lost.
_GAME_PART = 0.45  # the fraction of the remaining time that the games get
_PROOF_PART = 0.4  # and that the proof of an upper bound gets
_PRIOR_WORK = 3e7  # linear fits to spend on the Bayes regret of all blocks
_PROOF_GAP = 1 / 3  # a proof's tolerance, as a fraction of `gap` times the regret of the cells on their own
_CLOSED = 0.04  # a proof ran out of time if its bound exceeds the blocks' worst values by more than this fraction
_WORTH_PLAYING = 1.005  # blocks are skipped if another rule is proven within this factor of the least they could lose

_SMALL_BLOCKS = "To end in time, the cells were cut into small blocks, so a better rule may exist."
_MEAN_DROPPED = "Blocks of cells know the mean only as bounds on each risk, so a much better rule may exist."
_NOT_CLOSED = "A proof did not close, so the bound on maximum regret may be loose."


class _Aim(NamedTuple):
    """The relative duality gap and the random seed with which each block's game is solved."""

    gap: float
    seed: int


def _partition(spec: Spec, components: list[np.ndarray], seconds: float) -> list[np.ndarray]:
    """Split the `components`, which are sets of linked cells, into the largest blocks that `seconds` allows.

    Identical blocks count once, since they are solved once.
    """
    region = spec.convex_set()
    for largest in (LARGEST_BLOCK, 4, 3, 2):
        chain = min(largest, _LONGEST_CHAIN)
        blocks = [
            b for cells in components for b in ([cells] if len(cells) <= largest else chains_of(region, cells, chain))
        ]
        kinds = {digest(spec.part(cells).identity): len(cells) for cells in blocks if len(cells) > 1}
        if sum(_BLOCK_SECONDS[size] for size in kinds.values()) <= seconds:
            return blocks
    return list(np.arange(spec.cells)[:, None])


def _games(spec: Spec, blocks: list[np.ndarray], aim: _Aim, budget: Budget) -> dict[int, BlockRule]:
    """Solve the game of each block of two or more cells. The results are keyed by the block's first cell."""
    parts = {int(cells[0]): spec.part(cells) for cells in blocks if len(cells) > 1}
    names = {first: digest(part.identity) for first, part in parts.items()}
    solved = dict[str, BlockRule]()
    for first, name in names.items():
        if name not in solved:
            share = budget.part(1 / (len(set(names.values())) - len(solved)))
            solved[name] = best_for_block(parts[first], aim.gap, share, aim.seed)
    return {first: solved[name] for first, name in names.items()}


def thresholds_of_a_rule(spec: Spec) -> np.ndarray:
    """Thresholds of 0.5, which leave a treatment rule unchanged when it is used as a predictor of 0 (A) or 1 (B)."""
    return np.full(spec.cells, 0.5)


def _cell_by_cell(sizes: np.ndarray, needed: np.ndarray) -> CutRule:
    return CutRule(sizes, [single(cell, each) for cell, each in enumerate(needed)])


def _bounded(spec: Spec, rule: CutRule, tolerance: float, budget: Budget) -> WorstCase:
    """The worst state found for a block rule, with an upper bound on its maximum regret by branch and bound."""
    evaluator = Evaluator.build(spec, rule, Settings())
    bracket = Bracket(evaluator, thresholds_of_a_rule(spec), tolerance, budget)
    found = bound_cut_tables(bracket, evaluator.model.blocks)
    if not bracket.is_closed:  # the blocks' worst states may break the links between them, and lose little once mended
        bracket.offer_near(alike_risks(bracket.region, spec.space.scales))
        bracket.polish()
    in_time = bracket.upper <= (1 + _CLOSED) * found + tolerance + 2 * bracket.rounding
    return bracket.found._replace(states=bracket.states[:1], was_cut_short=not in_time)


def _within_the_mean(spec: Spec) -> Spec:
    """The problem with each risk's bounds tightened to what a known mean implies, since blocks drop the mean."""
    region = spec.convex_set("optimal_rule over the set")
    if region.mean is None:
        return spec
    to_spare = region.mean - spec.shares @ region.lower
    to_lack = spec.shares @ region.upper - region.mean
    lower, upper = region.envelopes(
        np.maximum(region.lower, region.upper - ratio(to_lack, spec.shares, np.inf)),
        np.minimum(region.upper, region.lower + ratio(to_spare, spec.shares, np.inf)),
    )
    mean = region.mean if spec.cells > 1 else None  # one cell's bounds now say it all
    return replace(spec, states=replace(region, lower=np.minimum(lower, upper), upper=upper, mean=mean))


class BlockGames:
    """The minimax-regret games of small blocks of cells, and the rules and bounds that follow from them.

    The constructor splits the cells and solves the games. Each later step takes a fraction of the time left.
    """

    def __init__(self, spec: Spec, seed: int, gap: float, budget: Budget) -> None:
        self._given = spec
        self._proofs_in_time = True
        self._aim = _Aim(gap, seed)
        self._budget = budget.timed()
        self.spec = _within_the_mean(spec)
        self._components = components_of(self.spec.convex_set())
        self._singles = best_for_single_cells(self.spec)
        self._blocks = _partition(self.spec, self._components, budget.seconds)
        self._drops_the_mean = self.spec.convex_set().mean is not None and len(self._blocks) > 1
        self._games = _games(self.spec, self._blocks, self._aim, self._part(_GAME_PART))

    def _part(self, fraction: float) -> Budget:
        return self._budget.with_grace().part(fraction)

    @property
    def notes(self) -> list[str]:
        blocks_given_time = len(_partition(self.spec, self._components, np.inf))
        notes = {
            self._budget.note(OUT_OF_TIME): not all(game.in_time for game in self._games.values()),
            self._budget.note(_SMALL_BLOCKS): len(self._blocks) > blocks_given_time,
            _MEAN_DROPPED: self._drops_the_mean,
            self._budget.note(_NOT_CLOSED): not self._proofs_in_time,
        }
        return [note for note, applies in notes.items() if applies]

    @property
    def drops_no_link(self) -> bool:
        return len(self._blocks) == len(self._components)

    def _prior_of(self, cells: np.ndarray, solved: dict[str, Bayes]) -> Bayes:
        """A block's least favourable prior with its Bayes regret. `solved` caches them for identical blocks."""
        singles = self._singles
        first = int(cells[0])
        if len(cells) == 1:
            states = StateList.of(singles.risks[cells].T)
            return Bayes(singles.bayes_regret[first], 0.0, states, singles.chances[first], np.zeros(1, int))
        part = self.spec.part(cells)
        game = self._games[first]
        name = digest(part.identity)
        if name not in solved:
            prior = Prior.on(StateList.of(game.states), game.prior)
            solved[name] = bayes_regret(part, prior, _PRIOR_WORK / len(self._games), self._aim.seed)
        return solved[name]

    def lower_bound(self) -> Bayes:
        """The product of the blocks' least favourable priors, with its Bayes regret. Valid only if `drops_no_link`."""
        solved: dict[str, Bayes] = {}
        found = [self._prior_of(cells, solved) for cells in self._blocks]
        parts = np.empty(self.spec.cells, int)
        for part, cells in enumerate(self._blocks):
            parts[cells] = part
        states, prior = independent(parts, [(bayes.states, bayes.prior) for bayes in found])
        return Bayes(sum(each.value for each in found), sum(each.std_error for each in found), states, prior, parts)

    @cached_property
    def _without_data(self) -> tuple[CutRule, WorstCase]:
        choice = best_without_data(self._given, Settings(), self._part(_PROOF_PART))
        verdict = verdict_on(choice.nature, choice.thresholds)
        sizes = self.spec.fit_weights
        rule = _cell_by_cell(sizes, (sizes + 1) * (choice.thresholds > 0))
        return rule, WorstCase(verdict.states, verdict.value, upper=verdict.upper)

    def best(self, may_randomise: bool, time_part: float) -> tuple[CutRule, WorstCase]:
        """The rule with the least proven bound on maximum regret, and its worst case.

        The blocks' rule competes with each cell's best rule on its own and, if the blocks drop a known mean, with fixed
        treatments. Each proof gets `time_part` of the time left.
        """
        sizes = self.spec.fit_weights
        needed = self._singles.needed if may_randomise else self._singles.whole
        rules = [_cell_by_cell(sizes, needed)]

        def table(cells: np.ndarray) -> Block:
            if len(cells) == 1:
                return single(cells[0], needed[cells[0]])
            game = self._games[cells[0]]
            return (game.randomised if may_randomise else game.deterministic)._replace(cells=cells)

        if self._games:
            rules.append(CutRule(sizes, list(map(table, self._blocks))))
        tolerance = _PROOF_GAP * self._aim.gap * self._singles.whole_regret.sum() + 1e-13
        bounded = [(rule, _bounded(self.spec, rule, tolerance, self._part(time_part))) for rule in rules]
        self._proofs_in_time &= not any(found.was_cut_short for _, found in bounded)
        if self._drops_the_mean:
            bounded.append(self._without_data)
        rule, found = min(bounded, key=lambda pair: pair[1].upper)
        return rule, found._replace(was_cut_short=not self._proofs_in_time)

    def best_of_each_kind(self) -> list[tuple[CutRule, WorstCase]]:
        """The best rule that may randomise and the best deterministic one, each with its worst case."""
        plain = self.best(False, _PROOF_PART)
        return [self.best(True, 2 * _PROOF_PART), plain]


def is_in_small_parts(spec: Spec) -> bool:
    """Whether every set of linked cells is small enough to be solved as one block."""
    return max(map(len, components_of(spec.convex_set()))) <= LARGEST_BLOCK


def blocks_may_reach(spec: Spec, regret: float) -> bool:
    """Whether a rule from blocks of cells could have a maximum regret below `regret`.

    Unless a mean is known, pooling a block's cells at best divides their regret by the square root of their number.
    """
    region = spec.convex_set()
    on_their_own = best_for_single_cells(spec).bayes_regret.sum()
    pooled = on_their_own if region.is_box else on_their_own / np.sqrt(_LONGEST_CHAIN)
    return region.mean is not None or _WORTH_PLAYING * pooled < regret
