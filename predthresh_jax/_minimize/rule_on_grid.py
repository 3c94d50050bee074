"""The minimax-regret rule over the grid, among all functions of the counts."""

import numpy as np

from predthresh_jax._common.checks import magnitude
from predthresh_jax._common.placement import Work
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.runtime import Runtime, from_all_hosts
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._evaluate.evaluator import resolution_of
from predthresh_jax._evaluate.listing import Listing, can_list
from predthresh_jax._maximize.choose import whole_grid
from predthresh_jax._maximize.sweep import Sweeper
from predthresh_jax._minimize.game import play
from predthresh_jax._minimize.matching import FIRST_STATES, Players
from predthresh_jax._problem.samples.base import CellSizes
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.coarseness import grid_notes
from predthresh_jax._results.results import OptimalRule
from predthresh_jax._rules.rules import Rule

_GAME_WORK = 5000  # the game's cost in linear fits for each sample and cell, over all the rounds
_GAME_PROGRAMS = 4

OUT_OF_TIME = "Time ran out before the gap closed."
_MOST_SAMPLES = 2_000_000  # the most possible samples, since each step of the game passes over all of them


def sizes_for_a_rule(spec: Spec) -> CellSizes:
    """The distribution of the cell sizes, for `optimal_rule`. It raises on unknown welfare or unlimited data."""
    if not spec.welfare_known:
        raise InputError(
            "optimal_rule needs known welfare: its rules read the counts, and with UnknownWelfare a rule must "
            "read the estimates of welfare too. Use search_jointly."
        )
    if spec.sizes is None:
        in_limit = "In the limit the best rule is Cell() with the default thresholds, and its regret is 0."
        if not spec.space.samples_population:
            over = "" if spec.region is None else ', over="set"'
            in_limit = (
                "With missing or shift, even unlimited data can leave regret. For the limit, use "
                f"search_thresholds(problem, Cell(){over})."
            )
        raise InputError(f"optimal_rule needs a finite sample, such as sample=Stratified(100). {in_limit}")
    return spec.sizes


def _way_to_the_set(spec: Spec, sizes: CellSizes) -> str:
    """Advice for an error message: to use `over="set"`, and what else the user must change to do so."""
    needs = []
    if spec.region is None:
        needs.append("States(...) in place of your own array of states")
    if not sizes.is_fixed:
        needs.append("the observed cell sizes as Stratified(sizes)")
    changes = f", with {' and '.join(needs)}" if needs else ""
    return f'Use over="set"{changes}. It takes cells of any size.'


def best_on_grid(spec: Spec, settings: Settings, gap: float, budget: Budget) -> OptimalRule:
    sizes = sizes_for_a_rule(spec)
    if not spec.space.samples_population:
        raise InputError(f"On the grid, optimal_rule cannot take missing or shift. {_way_to_the_set(spec, sizes)}")
    runtime = Runtime.of(settings)
    if sizes.count_samples() > _MOST_SAMPLES or not can_list(spec, sizes):
        raise TooLargeError(
            f"On the grid, optimal_rule lists every sample, and {spec.sample!r} on {spec.cells} cells has "
            f"{magnitude(sizes.count_samples())}. {_way_to_the_set(spec, sizes)}"
        )
    listing = Listing(sizes, runtime)
    resolution = resolution_of(spec, runtime.dtype)
    rows = spec.cells
    grid = whole_grid(
        spec,
        runtime,
        settings,
        lambda split: listing.most_prefixes(split, rows),
        lambda g: listing.work(g, rows) + g.count,
    )
    sweeper = Sweeper(grid, among_hosts=True, progress=None)
    game = runtime.placed(Work(listing.count * rows * _GAME_WORK, _GAME_PROGRAMS))
    players = Players(
        spec, game, listing.factors(), listing.count, grid.random_states(FIRST_STATES // 2, settings.seed)
    )

    def worst_states(rule: np.ndarray, claim: float) -> np.ndarray:
        chances_of = listing.on_grid(grid, lambda: rule)
        no_cuts = np.zeros((len(rule), 1))
        states = sweeper.worst_states(chances_of, spec.stakes, no_cuts, resolution, "rule").states
        players.judge(rule, states[:1])
        budget.spend(fits=listing.work(grid, rows) + grid.count + players.work_a_round)
        return states

    def has_time(rounds: int) -> bool:
        """Whether every host has time for another round. Hosts synchronise in each sweep, so must stop together."""
        return bool(from_all_hosts(np.array([not budget.must_stop()], np.int32)).all())

    rounding = 1e3 * resolution if runtime.dtype == np.float64 else 0.0
    _, closed = play(players, worst_states, lambda lower: gap * lower + rounding, has_time)
    states, prior = players.prior
    notes = grid_notes(spec) if closed else [*grid_notes(spec), budget.note(OUT_OF_TIME)]
    rule = Rule(listing.designs, players.rule.T.astype(float))
    upper = players.upper
    lower = min(max(players.lower, 0.0), upper)
    return OptimalRule(lower, upper, rule, prior, states, tuple(notes), value=upper, state=players.worst_state)
