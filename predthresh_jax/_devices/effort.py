"""How hard each kind of job works. Its presets stand side by side here."""

import sys
from typing import NamedTuple

from predthresh_jax._devices.budget import FULL_SEARCH, TIME_LIMIT


class Allowance(NamedTuple):
    """The time that one step of a tournament plans for: the less of these two."""

    seconds: float = 0.0
    part: float = 0.0  # of the time limit


class Effort(NamedTuple):
    # How regret is computed. None sets no limit of its own.
    comparing_draws: int | None = None  # for telling states and rules apart
    reported_draws: int | None = None  # behind the value of a rule that gets no more than a look
    most_listed: int | None = None  # samples: more are simulated, though they could be listed

    # The steps of a tournament. One that is not needed leaves its time unused.
    learning: Allowance = Allowance()  # of a hard prior
    lower_bound: Allowance = Allowance()  # from that prior
    look: Allowance = Allowance()  # at one rule, in hard states
    proof: Allowance = Allowance()  # for one rule
    no_data: Allowance = Allowance()  # for the best fixed treatments
    games: Allowance = Allowance()  # that choose the thresholds of one likely winner
    later_games: Allowance = Allowance()  # for each of the other models that may still win, which share the part
    one_block: Allowance = Allowance()  # for the optimal rule of a few cells
    blocks: Allowance = Allowance()  # and for that of more
    challenge: Allowance = Allowance()  # a middling search, for thresholds that may be hiding
    verdict: Allowance = Allowance()  # a full search, for one rule
    follows_clock: bool = False  # whether a step is planned to fit the time that is left, in place of being cut short


FULL = Effort()  # one rule, as a user asks for it
SEARCH_OF_THE_SET = Effort(most_listed=1 << 20)  # a table of many thresholds on more would outlast the time limit
ONE_SIZE_ON_THE_SET = Effort(comparing_draws=4096, most_listed=1 << 17)  # a proof over more is slow
ONE_SIZE_ON_THE_GRID = Effort(comparing_draws=4096, most_listed=sys.maxsize)
TUNING_ROUND = Effort(comparing_draws=2048)  # nature's answers only guide a descent
# The draws of a screening are one whole block, so that the fresh ones need no other program.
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
# `analyze` on a few cells. Someone is waiting, whatever the cell sizes.
FEW_CELLS = Effort(
    comparing_draws=2048,
    most_listed=1 << 15,  # a proof over more is slower than a simulation
    no_data=Allowance(24.0, 0.3),
    games=Allowance(12.0, 0.6),
    later_games=Allowance(12.0, 0.5),
    one_block=Allowance(TIME_LIMIT, 0.6),
    blocks=Allowance(36.0, 0.6),
    challenge=Allowance(8.0, 1.0),
    verdict=Allowance(FULL_SEARCH, 1.0),
    follows_clock=True,
)
