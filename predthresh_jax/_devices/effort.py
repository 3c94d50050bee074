"""Presets for how many draws and how much time each kind of job gets."""

import sys
from typing import NamedTuple

from predthresh_jax._devices.budget import FULL_SEARCH, TIME_LIMIT


class Allowance(NamedTuple):
    """The time planned for one step in a comparison of rules: the lesser of `seconds` and a `part` of the whole."""

    seconds: float = 0.0
    part: float = 0.0  # a fraction of the time limit or, with `follows_clock`, of the time left


class Effort(NamedTuple):
    """How hard a job works: its limits on simulation, and the time for each step in a comparison of rules."""

    # How regret is computed. None sets no limit of its own.
    comparing_draws: int | None = None  # simulated samples for ranking states and rules
    reported_draws: int | None = None  # simulated samples behind the value of a rule that gets no full search
    most_listed: int | None = None  # the most samples to enumerate exactly; with more, regret is simulated

    # The steps of a tournament among rules. One that is not needed leaves its time unused.
    learning: Allowance = Allowance()  # learning an approximately least favourable prior
    lower_bound: Allowance = Allowance()  # computing that prior's Bayes regret, which bounds every rule
    look: Allowance = Allowance()  # scoring one rule in a few fixed hard states
    proof: Allowance = Allowance()  # proving an upper bound for one rule
    no_data: Allowance = Allowance()  # finding the best treatments without data
    games: Allowance = Allowance()  # choosing the thresholds of one likely winner
    later_games: Allowance = Allowance()  # the same for each other model that may still win; they share `part`
    one_block: Allowance = Allowance()  # finding the optimal rule, if the cells are few enough for one block
    blocks: Allowance = Allowance()  # finding it if they need several blocks
    challenge: Allowance = Allowance()  # a medium search, for thresholds that may be overfitted to known states
    verdict: Allowance = Allowance()  # a full search for one rule's worst case
    follows_clock: bool = False  # whether a step is planned to fit the time that is left, in place of being cut short


FULL = Effort()  # one rule, as a user asks for it
SEARCH_OF_THE_SET = Effort(most_listed=1 << 20)  # with more samples, many thresholds would outlast the time limit
ONE_SIZE_ON_THE_SET = Effort(comparing_draws=4096, most_listed=1 << 17)  # a proof over more samples is slow
ONE_SIZE_ON_THE_GRID = Effort(comparing_draws=4096, most_listed=sys.maxsize)
TUNING_ROUND = Effort(comparing_draws=2048)  # nature's answers only guide a descent
# A rough first choice of thresholds. Its draws fill one block of samples, so fresh draws need no other program.
SCREENING = Effort(comparing_draws=256, reported_draws=2048, most_listed=1 << 15)
QUICK_LOOK = Effort(reported_draws=256, most_listed=0)

# `optimal_rule` over the set. More than four times the default time finds little more.
BEST_RULE = Effort(
    comparing_draws=2048,
    learning=Allowance(57.6, 0.12),
    lower_bound=Allowance(9.6, 0.02),
    look=Allowance(12.0, 0.025),
    proof=Allowance(48.0, 0.1),
    verdict=Allowance(FULL_SEARCH, 0.125),
)
# `analyze` on many cells, which needs a prior only for its hard states.
MANY_CELLS = Effort(
    comparing_draws=2048,
    learning=Allowance(2.4, 0.02),
    lower_bound=Allowance(2.4, 0.02),
    look=Allowance(3.0, 0.025),
    proof=Allowance(12.0, 0.1),
    verdict=Allowance(15.0, 0.125),
)
# `analyze` on a few cells. It must answer promptly, whatever the cell sizes.
FEW_CELLS = Effort(
    comparing_draws=2048,
    most_listed=1 << 15,  # a proof over more samples is slower than a simulation
    no_data=Allowance(24.0, 0.3),
    games=Allowance(12.0, 0.6),
    later_games=Allowance(12.0, 0.5),
    one_block=Allowance(TIME_LIMIT, 0.6),
    blocks=Allowance(36.0, 0.6),
    challenge=Allowance(8.0, 1.0),
    verdict=Allowance(FULL_SEARCH, 1.0),
    follows_clock=True,
)
