"""Search the convex set for bad states, with any predictor and any sample. It proves nothing from above.

The stages go from cheap and rough to costly and true:

1. Many restarts on small copies of the problem, scored as a regression by a normal approximation.
2. The same approximation on all the cells.
3. The rule itself in the limit, with its decisions blurred.
4. The rule itself on simulated samples.

The work is planned in linear fits, so that a seed fixes the answer. The clock only cuts it short on a slow machine.
"""

import numpy as np

from predthresh_jax._maximize.bracket import Bracket, distinct
from predthresh_jax._maximize.search.blocks import BLOCKS
from predthresh_jax._maximize.search.stages import Stages, best_of
from predthresh_jax._maximize.search.starts import alike_states, at_bounds, random_states

_RESTARTS = 32
_FROM_BLOCKS = 24  # of them, the rest being random
_FEW_CELLS = 6  # random starts cover these without a regression's help
_MOST_STARTS = 8192  # random states, from which the restarts are picked
_STEPS_WANTED = 2500  # for a restart on draws, which sets how many go on and with how many draws
_WIDER = 8  # times as many restarts, at most, for few cells in the limit


def _explored(stages: Stages, work: float) -> tuple[list[np.ndarray], float]:
    """Each restart's state after each of the rough stages, and the work that is left."""
    spec, model = stages.spec, stages.evaluator.model
    tries = int(np.clip(0.05 * work / (stages.fit_cost + 5 * spec.cells), _RESTARTS, _MOST_STARTS))
    starts = random_states(spec, stages.moves, tries, stages.random)
    values = stages.blurred_values(starts)
    found = [best_of(starts, values, _RESTARTS)]
    if model.own_frequency or stages.bracket.seconds_left <= 0:
        return found, work
    if spec.sample is None and spec.cells <= _FEW_CELLS:  # the worst state may lie in a narrow region, and fits are few
        number = _RESTARTS * int(np.clip(0.4 * work / stages.fit_cost / _STEPS_WANTED / _RESTARTS, 1, _WIDER))
        ends = stages.in_the_limit(distinct(starts, values, number)[0], 0.4 * work, time_part=0.5)
        return [
            best_of(np.vstack([ends, found[0]]), stages.values(np.vstack([ends, found[0]]), work), _RESTARTS)
        ], work / 2
    if spec.welfare_known and spec.cells > _FEW_CELLS:
        part = 0.75 if model.link else 0.25
        if spec.cells > BLOCKS:
            blocks = stages.among_blocks(_FROM_BLOCKS, 0.45 * part * work, time_part=0.4)
            found = [np.vstack([found[0][: _RESTARTS - _FROM_BLOCKS], blocks])]
        found += stages.as_regression(found[0], 0.55 * part * work, time_part=0.6)
        work *= 1 - part
    if spec.sample is not None and not (model.is_regression and len(found) > 1):
        # At the bounds a sample has the least noise, so a fit that jumps errs there every time.
        corners = np.unique(at_bounds(spec, stages.moves, np.vstack([starts, *found])), axis=0)
        corners = np.resize(best_of(corners, stages.blurred_values(corners), _RESTARTS), found[0].shape)
        mixed = np.vstack([found[0][-_RESTARTS // 2 :], corners[: _RESTARTS // 2]]) if model.link else found[0]
        found += [corners, stages.in_the_limit(mixed, 0.3 * work, time_part=0.25)]
    return found, work


def search(bracket: Bracket, work: float) -> None:
    """Raise the bracket's lower bound, in about the time of `work` linear fits."""
    stages, spec = Stages(bracket), bracket.evaluator.spec
    by_stage, work = _explored(stages, work)
    others = np.vstack([bracket.states, alike_states(spec, stages.moves)])
    values = stages.values(np.vstack([*by_stage, others]), 0.1 * work)
    of_restarts, of_others = values[: -len(others)].reshape(-1, _RESTARTS), values[-len(others) :]
    best_stages = np.stack(by_stage)[of_restarts.argmax(0), np.arange(_RESTARTS)]
    # The best of the other states make two more restarts.
    states = np.vstack([best_stages, best_of(others, of_others, 2)])
    values = np.append(of_restarts.max(0), np.sort(of_others)[:-3:-1])

    affordable = 0.5 * work / stages.draw_cost / _STEPS_WANTED  # draws, for all restarts together
    draws = 256 if affordable > 1024 else 64 if affordable > 32 else 16
    number = _RESTARTS if spec.sizes is None else 2 * int(np.clip(2 * affordable / draws, 1, 8))
    going_on = np.argsort(-values, kind="stable")[:number]
    if spec.sizes is None:
        ends = stages.in_the_limit(states[going_on], 0.8 * work, time_part=0.9)
    else:
        ends = stages.on_draws(states[going_on], spec.sizes, draws, 0.5 * work, time_part=0.6)
    if bracket.seconds_left > 0:
        before, after = stages.values(np.vstack([states[going_on], ends]), 0.1 * work).reshape(2, -1)
        states[going_on] = np.where((after > before)[:, None], ends, states[going_on])
        values = np.minimum(values, max(before.max(), after.max()))  # the rest had fewer draws, and so more luck
        values[going_on] = np.maximum(before, after)
    bracket.offer(best_of(states[going_on], values[going_on], stages.most_offered()))
    stages.count_restarts(values)
    if not bracket.evaluator.sampler.has_noisy_ranks:
        bracket.polish()
