"""Find the grid's worst state by racing: more and more simulated samples go to fewer and fewer states."""

import numpy as np

from predthresh_jax._devices.checkpoint import Ranking, digest
from predthresh_jax._evaluate.chunks import Grid, Group
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._evaluate.samplers.monte_carlo import PILOT
from predthresh_jax._maximize.sweep import FINALISTS, Sweeper
from predthresh_jax._states.state_list import StateList

_AFTER_PILOT = 8192  # states that survive the pilot round, and get more draws
_ROUNDS = ((Draws(256, stream=3), 512), (Draws(2048, stream=4), FINALISTS))  # each round's draws, and its survivors


def race(evaluator: Evaluator, sweeper: Sweeper, thresholds: np.ndarray) -> Ranking:
    """Rank the grid's worst states by simulated regret, in rounds that give more draws to fewer states.

    The winner's value is biased upward, and is estimated afresh before it is reported.
    """
    grid = sweeper.grid

    def rank(rows: np.ndarray, draws: Draws | None, keep: int) -> Ranking:
        values = np.round(evaluator.values(StateList.of(rows[:, 2:]), thresholds, draws) / evaluator.resolution)
        return Ranking(np.column_stack([values, rows[:, 1:]]), groups=1).merged([], keep)

    def pilot(group: Group) -> list[Ranking]:
        states = grid.states_of(group)
        rows = np.column_stack([np.zeros(len(states)), group.first + np.arange(len(states)), states])
        return [rank(rows, PILOT, _AFTER_PILOT)]

    (ranking,) = sweeper.sweep(pilot, [digest(thresholds)], _AFTER_PILOT, threads=False)  # a simulation has its own
    for draws, keep in _ROUNDS:
        if len(ranking.rows) > keep:
            ranking = rank(ranking.rows, draws, keep)
    ranking = rank(ranking.rows, None, FINALISTS)
    # An early round may have dropped the worst state by bad luck, though hardly all of its neighbours.
    best = climb(evaluator, grid, thresholds, ranking.states[0])
    return ranking._replace(rows=np.vstack([np.append(ranking.rows[0, :2], best), ranking.rows]))


def climb(evaluator: Evaluator, grid: Grid, thresholds: np.ndarray, state: np.ndarray, reach: int = 1) -> np.ndarray:
    """Hill-climb from `state`: move to the grid neighbour of highest regret for as long as that raises regret."""
    while True:
        near = np.vstack([state, grid.neighbours(state, reach)])
        worst = np.round(evaluator.values(StateList.of(near), thresholds) / evaluator.resolution).argmax()
        if not worst:
            return state
        state = near[worst]
