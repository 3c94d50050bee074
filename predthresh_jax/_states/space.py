"""What nature may choose: the population's risks, and the risks that samples come from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._errors import InputError
from predthresh_jax._states.near_logit import NearLogit
from predthresh_jax._states.region import Region
from predthresh_jax._states.shapes import Convex, Shape, as_they_are, unit_box
from predthresh_jax._states.sparse import Sparse
from predthresh_jax._states.starts import Scales
from predthresh_jax._states.state_list import StateList
from predthresh_jax._states.states import States
from predthresh_jax.kernels._arrays import AnyArray
from predthresh_jax.kernels._moves import Box, into_box
from predthresh_jax.kernels._shapes import Mismatch, sampled_range, sampled_risks

_HONESTY_SCALE = 0.3  # the size of a typical search move in the coordinate that places a sampled risk in its range


def shape_of(states: States, region: Region, covariates: np.ndarray, break_even: float) -> Shape:
    sparse = None if states.sparse is None else Sparse(region, states.sparse)
    if sparse and sparse.most_groups == len(covariates):  # some choice of covariates tells all the cells apart
        sparse = None
    if states.near_logit is not None:
        return NearLogit(region, covariates, states.near_logit, break_even, sparse)
    return sparse or Convex(region)


def _sampled_as_they_are(risks_of: Partial, points: AnyArray) -> tuple[AnyArray, AnyArray]:
    risks = risks_of(points)
    return risks, risks


RISKS_AS_STATES = Partial(_sampled_as_they_are, Partial(as_they_are))  # for points that are plain risks


def _with_sampled(
    risks_of: Partial, mismatch: Mismatch, break_even: AnyArray, points: np.ndarray
) -> tuple[AnyArray, AnyArray]:
    cells = len(break_even)
    risks = risks_of(points[:-cells])
    return risks, sampled_risks(mismatch, break_even, risks, points[-cells:])


@dataclass(frozen=True, eq=False)
class StateSpace:
    """All that nature may choose: the population's risks, and the risks that samples come from if those can differ.

    A search moves in a box of coordinates, every *point* of which is a state. On the host, points are
    `[points, coordinates]`. The first coordinates give the population's risks. If samples may differ from the
    population, each cell has one more, which places its sampled risk within its allowed range.
    """

    own_shape: Shape | None  # None for the user's own array of states, which has no coordinates
    mismatch: Mismatch | None
    scales: Scales

    @property
    def shape(self) -> Shape:
        assert self.own_shape is not None
        return self.own_shape

    @property
    def sparse(self) -> Sparse | None:
        """The restriction that risk depends on few covariates, alone or within `near_logit`, or else None."""
        shape = self.own_shape.sparse if isinstance(self.own_shape, NearLogit) else self.own_shape
        return shape if isinstance(shape, Sparse) else None

    @property
    def log_odds_room(self) -> float:
        """How far the log odds may stray from a linear function of the covariates. It is infinite by default."""
        return self.own_shape.delta if isinstance(self.own_shape, NearLogit) else np.inf

    @property
    def is_convex(self) -> bool:
        """Whether the population's risks fill the whole convex region, or are the user's own list of states."""
        return self.own_shape is None or self.own_shape.is_convex

    @property
    def samples_population(self) -> bool:
        return self.mismatch is None

    @property
    def is_plain(self) -> bool:
        """Whether the set is convex and samples come from the population, as closed forms and the optimal rule need."""
        return self.is_convex and self.samples_population

    def refuse_unless_plain(self, call: str) -> None:
        if not self.is_plain:
            given = "near_logit or sparse" if self.samples_population else "missing or shift"
            raise InputError(
                f"{call} assumes a convex set of states and samples from the population itself, so it cannot take "
                f"{given}. regret_bounds, search_thresholds and no_data_regret can."
            )

    @property
    def grid_notes(self) -> list[str]:
        """Warnings that say why a grid may miss the worst states of this space."""
        notes = []
        if self.own_shape and self.own_shape.grid_note:
            notes.append(self.own_shape.grid_note)
        if self.mismatch:
            remedy = "regret_bounds" if self.own_shape else "regret in each state"
            notes.append(
                "The grid puts each sampled risk at an end of its interval, so the maximum may be far too low. "
                f"Use {remedy}."
            )
        return notes

    # From risks to states

    def sampled_ends(self, risks: np.ndarray) -> list[np.ndarray]:
        """The least and the greatest risks that samples may come from, given the population's `risks[cells, batch]`.

        If samples come from the population itself, the list holds just `risks`.
        """
        return list(sampled_range(self.mismatch, risks)) if self.mismatch else [risks]

    def states_near(self, risks: np.ndarray, slack: float = 0.0) -> StateList:
        """Turn `risks[states, cells]` into states of this space, each with its most misleading sampled risks.

        They are moved into the convex region. Those that then miss the allowed set by more than `slack` are dropped.
        """
        region = self.shape.region
        risks = np.where(region.contains(risks, 0.0)[:, None], risks, region.retract(risks))
        risks = risks[self.shape.nearly_contains(risks, slack) if slack else self.shape.contains(risks)]
        if self.mismatch is None:
            return StateList.of(risks)
        break_even = self.scales.break_even[:, None]
        return StateList(risks, sampled_risks(self.mismatch, break_even, risks.T, 0 * risks.T).T)

    # Coordinates

    @cached_property
    def box(self) -> Box:
        box = self.shape.box(self.scales)
        if self.mismatch is None:
            return box
        influence = self.scales.influence
        more = unit_box(0 * influence, np.full(len(influence), _HONESTY_SCALE), influence, np.arange(len(influence)))
        return box._replace(
            lower=np.vstack([box.lower, more.lower]),
            upper=np.vstack([box.upper, more.upper]),
            centre=np.vstack([box.centre, more.centre]),
            scale=np.vstack([box.scale, more.scale]),
            influence=np.vstack([box.influence, more.influence]),
            picks=np.append(box.picks, len(box.lower) + more.picks),
            pick_count=box.pick_count + more.pick_count,
        )

    @property
    def states_of(self) -> Partial:
        """The map from search coordinates `[coordinates, batch]` to population and sampled risks, in NumPy or JAX."""
        if self.mismatch is None:
            return Partial(_sampled_as_they_are, self.shape.risks_of)
        return Partial(_with_sampled, self.shape.risks_of, self.mismatch, self.scales.break_even[:, None])

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Move search coordinates `[points, coordinates]` into the feasible box."""
        return into_box(self.box, np.ascontiguousarray(points.T, float)).T

    def states(self, points: np.ndarray) -> StateList:
        """The states at the search coordinates `points[points, coordinates]`, which must be in the box."""
        risks, sampled = self.states_of(np.ascontiguousarray(points.T))
        return StateList(risks.T, sampled.T)

    def starts(self, number: int, random: np.random.Generator) -> np.ndarray:
        """The coordinates of `number` varied starting states for a search, at which a rule may well do badly."""
        return self._with_sampled_places(self.shape.starts(self.scales, number, random), random)

    def corners(self, number: int, random: np.random.Generator) -> np.ndarray:
        """The search coordinates of at most `number` extreme states, and of all of them if they are few."""
        return self._with_sampled_places(self.shape.corners(self.scales, number, random), random)

    def _with_sampled_places(self, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Append random coordinates for the sampled risks, if those can differ, and move the points into the box.

        About half of the points get the most misleading sampled risk in every cell.
        """
        if self.mismatch is not None:
            number = len(points)
            is_honest = random.random((number, len(self.scales.noise))) < 2 * random.random((number, 1)) - 1
            points = np.hstack([points, is_honest])
        return self.inside(points)

    def points_of(self, states: StateList) -> np.ndarray:
        """The search coordinates of these states, or an empty array if the map to risks cannot be inverted."""
        points = self.shape.points_of(states.risks)
        if points is None:
            return np.zeros((0, len(self.box.lower)))
        if self.mismatch is None:
            return points
        least, most = (end.T for end in sampled_range(self.mismatch, states.risks.T))
        place = (states.sampled - least) / (most - least).clip(1e-300)
        return np.hstack([points, np.where(states.risks > self.scales.break_even, place, 1 - place).clip(0, 1)])

    def tamed(self, points: np.ndarray) -> np.ndarray:
        """Adjust search coordinates so that no risk is too near 1 for floating point to show that it is in the set."""
        own = points.shape[1] - (len(self.scales.noise) if self.mismatch else 0)
        return np.hstack([self.shape.tamed(points[:, :own]), points[:, own:]])
