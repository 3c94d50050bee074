"""Search any state space for states of high regret, with any predictor and any sample. It gives no upper bound.

The steps go from cheap and rough to costly and accurate:

1. Try the corners of the set and starts of many kinds, by the rule's own regret.
2. From the best of them, run simulated annealing and gradient ascent on the regret of a surrogate regression.
3. Move on by the rule's own regret, guided by the model's predictions.
4. Rank the results, and polish the best few by random local search.

A *point* is a state in the search's own coordinates, which range over a box. The best point has the highest regret.

`base.py` has what every search shares. A model that is quick to fit takes these steps by simulated annealing, in
`quick.py`. One that is slow to fit or has randomness of its own takes them by racing on random samples, in `raced.py`.
With a small budget, the compiled loops of step 2 are not worth compiling.
"""

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.search.quick import QuickSearch
from predthresh_jax._maximize.search.raced import RacedSearch
from predthresh_jax._maximize.search.ranking import is_random, is_slow


def search(bracket: Bracket, budget: Budget, random: np.random.Generator) -> None:
    """Search for states of high regret, and raise the bracket's lower bound on maximum regret with those found."""
    sampler = bracket.evaluator.sampler
    kind = RacedSearch if is_slow(sampler) or is_random(sampler) else QuickSearch
    steps = kind(bracket, budget, random).steps(budget)
    for step, part in zip(steps, budget.divide([step.weight for step in steps]), strict=True):
        step.run(part)
