"""Priors under which every rule loses much. They bound the best rule from below, and supply states for a quick look."""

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

_EVEN_PART = 0.05  # of a Bayes rule's prior, so that the data can overrule what was learned
_CLOSE = 1.05  # times the lower bound: a guarantee this near it needs no other prior
_FROM_PRIORS = 24  # states of a quick look, from each prior
_FROM_STARTS = 48  # and from the search's starts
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
        """Whether a rule with that bound is proven to be all but the best."""
        return bool(self.found) and upper <= _CLOSE * self.hardest.lower + 1e-9 * self.spec.total_stake

    def learn(self) -> list[Recipe]:
        """It gives the Bayes rule of the prior that is learned, if one is."""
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
        """From the priors that are known when it is first read."""
        space = self.spec.space
        drawn = [bayes.drawn(_FROM_PRIORS, self.random) for bayes in self.found]
        starts = space.states(space.starts(_FROM_STARTS, self.random))
        return StateList.joined([*drawn, starts]).unique()
