"""Nearly least favourable priors. They bound minimax regret from below, and supply states in which to screen rules."""

from functools import cached_property

import numpy as np

from predthresh_jax._minimize.priors.bayes import Bayes, bayes_regret
from predthresh_jax._minimize.priors.bumps import bayes_regret_of, hardest_bumps
from predthresh_jax._minimize.priors.families import family_for
from predthresh_jax._minimize.priors.learning import learned
from predthresh_jax._minimize.tournament.tournament import Tournament
from predthresh_jax._predictors.prior import PosteriorMean
from predthresh_jax._rules.recipe import Recipe
from predthresh_jax._states.state_list import StateList

_EVEN_PART = 0.05  # the uniform share of a Bayes rule's prior, so that the data can overrule what was learned
_CLOSE = 1.05  # an upper bound within this factor of the lower bound needs no other prior
_FROM_PRIORS = 24  # screening states that are drawn from each prior
_FROM_STARTS = 48  # and from the starting points of the worst-case search
_STREAM = 4


class HardPriors:
    def __init__(self, tournament: Tournament) -> None:
        self.tournament = tournament
        self.spec = tournament.spec
        self.random = np.random.default_rng([tournament.settings.seed, _STREAM])
        self.found: list[Bayes] = []

    @property
    def hardest(self) -> Bayes:
        return max(self.found, key=lambda bayes: bayes.lower)

    def are_close_to(self, upper: float) -> bool:
        """Whether a prior's Bayes regret is so near `upper` that a rule with that upper bound is nearly optimal."""
        return bool(self.found) and upper <= _CLOSE * self.hardest.lower + 1e-9 * self.spec.total_stake

    def learn(self) -> list[Recipe]:
        """Add a hypercube prior and a learned prior to `found`, where each is of use.

        Return the learned prior's Bayes rule in a list, which is empty if none was learned.
        """
        spec = self.spec
        tournament = self.tournament
        seed = tournament.settings.seed
        bumps = hardest_bumps(spec)
        if bumps:
            self.found.append(bayes_regret_of(spec, bumps, seed))
        family = family_for(spec, self.random)
        if bumps and family.is_listed and bumps.choices >= np.log2(family.chances.size):  # no list is as hard
            return []
        prior, value = learned(spec, family, tournament.time_for(tournament.effort.learning), self.random)
        if not bumps or value > bumps.value / _CLOSE:
            work = tournament.time_for(tournament.effort.lower_bound).work
            self.found.append(bayes_regret(spec, prior, work, seed))
        wary = prior._replace(chances=(1 - _EVEN_PART) * prior.chances + _EVEN_PART / prior.chances.size)
        return [Recipe(spec, PosteriorMean(wary), spec.default_thresholds)]

    @cached_property
    def states(self) -> StateList:
        """States in which to screen rules: draws from the priors found before the first call, and search starts."""
        space = self.spec.space
        drawn = [bayes.drawn(_FROM_PRIORS, self.random) for bayes in self.found]
        starts = space.states(space.starts(_FROM_STARTS, self.random))
        return StateList.joined([*drawn, starts]).unique()
