"""Search any state space for bad states, with any predictor and any sample. It proves nothing from above.

The steps go from cheap and rough to costly and true:

1. Try the corners of the set and starts of many kinds, by the rule's own regret.
2. Walk from the best of them, on the regret of a regression that stands in for the rule.
3. Move on by the rule's own regret, guided by the model's predictions.
4. Rank the ends, and polish the best few.

`base.py` has what every search shares. A model that is quick to fit takes these steps by simulated annealing, in
`quick.py`. One that is slow to fit or has randomness of its own takes them in a race on random samples, in `raced.py`.
With little work, the walks are not worth compiling.
"""

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.search.quick import QuickSearch
from predthresh_jax._maximize.search.raced import RacedSearch
from predthresh_jax._maximize.search.ranking import is_random, is_slow


def search(bracket: Bracket, budget: Budget, random: np.random.Generator) -> None:
    """Raise the bracket's lower bound."""
    sampler = bracket.evaluator.sampler
    kind = RacedSearch if is_slow(sampler) or is_random(sampler) else QuickSearch
    steps = kind(bracket, budget, random).steps(budget)
    for step, part in zip(steps, budget.divide([step.weight for step in steps]), strict=True):
        step.run(part)
