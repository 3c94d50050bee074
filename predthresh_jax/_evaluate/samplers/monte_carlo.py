"""Monte Carlo, for samples that are too many to list.

The unit of work is a *block*: some draws in one state. A block's random numbers depend only on the seed, the random
number stream, the block's index and (without common random numbers) the state's risks. So no result depends on how
blocks are packed into chunks or spread over devices.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.runtime import fetch, padded
from predthresh_jax._devices.settings import DEFAULT_DRAWS, Settings
from predthresh_jax._evaluate.chunks import MOST_NUMBERS, Chances, Grid, Group
from predthresh_jax._evaluate.fitting import UNFITTED, Fits, Fitter, count_unconverged
from predthresh_jax._evaluate.listing import Listing
from predthresh_jax._evaluate.samplers.base import Draws, Reported, Sampler
from predthresh_jax._problem.samples.base import CellSizes
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import PyTree
from predthresh_jax.kernels._dice import treat
from predthresh_jax.kernels._draws import draw_counts, parts_of

PILOT = Draws(32, stream=0, common=False)  # the pilot simulation, which is run in every state of a grid
_COMPARING = 1  # the random number stream for choosing among rules and states
_FRESH = 2  # the stream for reported values, which is independent of every choice
_BLOCK = 256  # draws in a block
_SMALL_BLOCK = 64  # draws in a block, for a call that wants no more
_CPU_DRAWS = 4096  # the most draws in one call on a CPU, since searches make many small calls
_CPU_WORK = 1e7  # linear fits in one call, so that a deadline is soon noticed
_MEMORY = 1 << 26  # bytes of predictions to cache
_FEWEST_KEPT = 8  # states: if fewer fit in that memory, none is cached
_COMPARING_WORK = 1e8  # linear fits for one state, when states are compared
_UNSURE_COMPARING_WORK = 2.5e7  # likewise, for a user's model, whose cost is known less well
_DRAW_COST = 2  # linear fits that take as long as drawing one cell's count
_WINDOW_COST = 1.2  # linear fits for each entry in the table of a binomial distribution that is drawn from
_MOST_LOOKED_UP = 1 << 15  # with at most this many possible samples, a costly model's fits are tabulated
_WORTH_SAVING = 1000  # linear fits in a draw, above which a state with one possible sample is fitted only once
RANDOM_FIT_DRAWS = 4096  # the default number of draws where each needs its own fit on the host


class Drawn(NamedTuple):
    """Simulated samples. Each array is `[cells, states, draws]`."""

    frequencies: np.ndarray
    sizes: np.ndarray
    predictions: np.ndarray


def _draw(width: int, length: int, size: int, parts: Array, local: tuple) -> tuple[Array, Array | None]:
    """Draw binomial samples in blocks of `length`. Return frequencies `[cells, size]`, and the cell sizes if random.

    `local` is each block's risks, random key and any cell sizes. `width` and `parts` come from `parts_of`.
    """
    risks, keys, sizes = local
    cells, blocks = risks.shape

    def uniforms(words: Array) -> Array:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return jax.random.uniform(key, (len(parts), cells, length), risks.dtype)

    def flat(array: Array) -> Array:
        return jnp.pad(array.reshape(cells, -1), ((0, 0), (0, size - blocks * length)))

    events, trials = draw_counts(width, parts, risks, jax.vmap(uniforms, 1, 2)(keys), sizes)
    return flat(events / jnp.maximum(trials, 1)), None if sizes is None else flat(trials)


def _orders(keys: np.ndarray, length: int) -> np.ndarray:
    """The integer that seeds a random model in each draw, `[devices, draws]`, from `keys[devices, 2, blocks]`."""
    return (keys[:, 0, :, None].astype(np.int64) * _BLOCK + np.arange(length)).reshape(len(keys), -1)


def _look_up(degrees: tuple[int, ...], table: Fits, frequencies: Array) -> Fits:
    """Look up each sample's fit in `table`, which has all possible samples for the cell sizes `degrees`."""
    index = jnp.zeros(frequencies.shape[1], jnp.int32)
    for degree, row in zip(degrees, frequencies, strict=True):
        index = index * (degree + 1) + jnp.round(row * degree).astype(jnp.int32)
    return Fits(table.predictions[:, index], table.failures[index])


def _count_treated(blocks: int, length: int, rule: tuple, predictions: Array) -> Array:
    """The number of draws that give B, `[cells, cuts, blocks]`, under `rule`: any randomisation, and thresholds."""
    dice, cuts = rule
    by_block = predictions[:, : blocks * length].reshape(-1, blocks, length)

    def at_cut(cut: Array) -> Array:
        return treat(dice, by_block, cut[:, None, None]).sum(-1, dtype=jnp.int32 if dice is None else None)

    return lax.map(at_cut, cuts.T).swapaxes(0, 1)


def _block_for(draws: Draws) -> int:
    return _SMALL_BLOCK if draws.number <= _SMALL_BLOCK else _BLOCK


def _scrambled(words: np.ndarray) -> np.ndarray:
    """Hash 64-bit words by a one-to-one mixing function."""
    for _ in range(2):
        words = (words ^ (words >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return words ^ (words >> np.uint64(32))


class MonteCarlo(Sampler):
    """The sampler that estimates treatment probabilities by fitting the model to simulated samples."""

    method = "monte_carlo"
    simulates = True
    has_noisy_ranks = True
    fits_on_grid = True

    def __init__(self, spec: Spec, sizes: CellSizes, fitter: Fitter, settings: Settings) -> None:
        super().__init__(spec, fitter)
        self.sizes = sizes
        self.seed = settings.seed
        self.draws = settings.draws or (RANDOM_FIT_DRAWS if fitter.host and fitter.is_random else DEFAULT_DRAWS)
        self._may_stop = settings.draws is None  # whether a deadline may end the draws: only if the user set no number
        self.parts, self.width = parts_of(sizes.likely_most, sizes.is_fixed)
        is_few = sizes.is_fixed and sizes.count_samples() <= _MOST_LOOKED_UP
        self._looks_up = is_few and fitter.is_costly and not fitter.is_random
        work = _UNSURE_COMPARING_WORK if fitter.model.needs_host or fitter.model.snapshot else _COMPARING_WORK
        affordable = max(int(work / self.draw_cost) // _BLOCK, 1) * _BLOCK
        self.comparing_draws = min(settings.effort.comparing_draws or affordable, affordable, self.draws)
        fitter.expect(sizes.count_samples() if self._looks_up else self.draws)
        self._drawn: dict[bytes, np.ndarray] = {}
        self._sizes = lru_cache(maxsize=256)(self._new_sizes)

    @property
    def draw_cost(self) -> float:
        """The time of one draw, in linear fits."""
        return _DRAW_COST * self.parts.size + (1 if self._looks_up else self.fitter.model.likely_cost)

    @cached_property
    def _table(self) -> tuple[Fits, int]:
        """The fits to all possible samples, as a lookup table on the devices, and the number that did not converge."""
        fits = self.fitter.fits(Listing(self.sizes, self.runtime).frequencies, None)
        is_unfitted = (fits.failures == UNFITTED) * np.int8(UNFITTED)
        return self.runtime.share(Fits(fits.predictions, is_unfitted)), count_unconverged(fits.failures)

    @property
    def unconverged(self) -> int:
        return self._table[1] if self._looks_up else 0

    def _new_sizes(self, stream: int, number: int, length: int) -> np.ndarray:
        drawn = self.sizes.draw(np.random.default_rng([self.seed, stream, number]), length)
        return np.minimum(drawn, self.sizes.likely_most).T.astype(np.int32)

    def _keys(self, risks: np.ndarray, numbers: np.ndarray, draws: Draws) -> np.ndarray:
        words = _scrambled(np.array([self.seed], np.uint64)) + np.uint64(draws.stream)
        for part in [numbers, *([] if draws.common else np.round(risks.astype(np.float32) * 2.0**24))]:
            words = _scrambled(words) + part.astype(np.uint64)
        words = _scrambled(words)
        return np.stack([words >> np.uint64(32), words & np.uint64(0xFFFFFFFF)]).astype(np.uint32)

    def _drawn_frequencies(self, length: int, size: int, blocks: tuple) -> tuple[Array, Array | None]:
        return self.runtime.run(_draw, (self.width, length, size), self.parts, blocks)

    def _is_certain(self, states: np.ndarray) -> np.ndarray:
        """A mask of the states in which one fit replaces the simulation of a slow, deterministic model.

        With fixed cell sizes and every risk 0 or 1, all draws give the same sample.
        """
        may_be = self.sizes.is_fixed and self.draw_cost > _WORTH_SAVING and not self.fitter.is_random
        return may_be & ((states == 0) | (states == 1)).all(0)

    def _simulate(self, states: np.ndarray, draws: Draws, length: int, finish: Callable) -> Iterator[PyTree]:
        """Draw and fit samples in each state, in blocks of `length` draws. A state's blocks are adjacent.

        For each chunk, yield `finish(blocks, frequencies, sizes, predictions)`, the fits' failure codes, and the number
        of draws that are not padding.
        """
        size = self.fitter.size
        repeats = -(-draws.number // length)
        room = size
        if self.runtime.on_cpu:
            room = min(_CPU_DRAWS, size, max(int(_CPU_WORK / self.draw_cost) // _BLOCK, 1) * _BLOCK)
        is_slow = self.fitter.model.needs_host and not self._looks_up
        if is_slow:  # one small chunk at a time, so that a deadline is soon noticed
            room = _BLOCK
        most_numbers = MOST_NUMBERS if self.runtime.on_cpu else 16 * MOST_NUMBERS
        blocks = max(min(room // length, most_numbers // (self.width * len(states))), 1)
        table = self._table[0] if self._looks_up else None

        def chunks() -> Iterator[tuple]:
            for start in range(0, states.shape[1] * repeats, blocks):
                state, numbers = np.divmod(np.arange(start, min(start + blocks, states.shape[1] * repeats)), repeats)
                sizes = None
                if not self.sizes.is_fixed:
                    drawn = np.stack([self._sizes(draws.stream, int(number), length) for number in numbers], -1)
                    sizes = padded(drawn, blocks).swapaxes(1, 2)
                keys = padded(self._keys(states[:, state], numbers, draws), blocks)
                yield (padded(states[:, state], blocks), keys, sizes), np.int32(len(state) * length)

        def step(group: tuple) -> tuple:
            frequencies, sizes = self._drawn_frequencies(length, size, group[0])
            if table is None:
                orders = padded(_orders(group[0][1], length), size) if self.fitter.is_random else None
                fits = self.fitter.on_devices(frequencies, sizes, group[1], orders)
            else:
                fits = self.runtime.run(_look_up, (self.sizes.most,), table, frequencies)
            return finish(blocks, frequencies, sizes, fits.predictions), fits.failures, group[1]

        return self.runtime.each(step, chunks(), threads=not is_slow)

    def _recall(self, states: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each state's predictions on the common draws that compare rules, from a cache where possible.

        Searches return to the same few states.
        """
        most = max(_MEMORY // (8 * len(states) * self.comparing_draws), 1)
        for start in range(0, states.shape[1], most):
            wanted = list(states.T[start : start + most])
            found = {key: self._drawn.pop(key) for state in wanted if (key := state.tobytes()) in self._drawn}
            if new := [state for state in wanted if state.tobytes() not in found]:
                predictions = self.samples(np.array(new).T, Draws(self.comparing_draws, _COMPARING)).predictions
                found |= {state.tobytes(): predictions[:, k].copy() for k, state in enumerate(new)}
            self._drawn = dict([*self._drawn.items(), *found.items()][-most:])
            yield from (found[state.tobytes()] for state in wanted)

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        is_certain = self._is_certain(states)
        if not is_certain.any():
            return self._simulated(states, cuts, draws)
        treated = np.empty((*cuts.shape, states.shape[1]))
        predictions = self.fitter(states[:, is_certain] * (self.parts.T > 0))[0]
        treated[..., is_certain] = treat(self.dice, predictions[:, None], cuts[..., None].astype(predictions.dtype))
        if not is_certain.all():
            treated[..., ~is_certain] = self._simulated(states[:, ~is_certain], cuts, draws)
        return treated

    def _simulated(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None) -> np.ndarray:
        if draws is None and 8 * len(states) * self.comparing_draws <= _MEMORY // _FEWEST_KEPT:
            predictions = self._recall(states)
            cuts = cuts[..., None].astype(self.runtime.dtype)
            return np.stack([treat(self.dice, drawn[:, None], cuts).mean(-1) for drawn in predictions], -1)
        draws = draws or Draws(self.comparing_draws, _COMPARING)
        length = min(draws.number, _BLOCK)
        repeats = -(-draws.number // _BLOCK)

        def count(blocks: int, frequencies: Array, sizes: Array | None, predictions: Array) -> Array:
            return self.runtime.run(_count_treated, (blocks, length), (self.dice, cuts), predictions)

        totals = np.zeros((*cuts.shape, states.shape[1]))
        done = 0
        for counts, failures, filled in self._simulate(states, draws, length, count):
            count_unconverged(failures)  # which refuses NaN
            state = np.arange(done, done + filled // length) // repeats
            present, starts = np.unique(state, return_index=True)
            totals[..., present] += np.add.reduceat(counts[..., : len(state)], starts, -1)
            done += len(state)
        return totals / (repeats * length)

    def samples(self, states: np.ndarray, draws: Draws) -> Drawn:
        parts = []
        for arrays, failures, filled in self._simulate(states, draws, _block_for(draws), lambda _, *arrays: arrays):
            count_unconverged(failures)  # which refuses NaN
            frequencies, sizes, predictions = arrays
            sizes = np.broadcast_to(self.parts.T, frequencies.shape) if sizes is None else sizes
            parts.append(np.stack([frequencies, sizes.astype(frequencies.dtype), predictions])[..., :filled])
        return Drawn(*np.concatenate(parts, -1).reshape(3, *states.shape, -1)[..., : draws.number])

    def treat_afresh(self, state: np.ndarray, cuts: np.ndarray, gains: np.ndarray, budget: Budget) -> Reported:
        draws = Draws(min(self.draws, _BLOCK) if self._is_certain(state[:, None])[0] else self.draws, _FRESH)
        counts = np.zeros(cuts.shape)  # how many draws give B
        gained = np.zeros(0)  # the welfare gain in each draw
        unconverged = unfitted = 0
        chunks = self._simulate(state[:, None], draws, _block_for(draws), lambda *arrays: arrays[-1])
        for predictions, failures, filled in chunks:
            wanted = predictions[:, None, : min(filled, draws.number - len(gained))]
            chosen = treat(self.dice, wanted, cuts[..., None].astype(predictions.dtype)).reshape(cuts.size, -1)
            counts += chosen.sum(1, dtype=float).reshape(cuts.shape)
            gained = np.append(gained, np.einsum("x,xd->d", gains.ravel(), chosen))
            unconverged += count_unconverged(failures)
            unfitted += int(np.count_nonzero(failures[: wanted.shape[-1]] == UNFITTED))
            budget.spend(fits=filled * self.draw_cost)
            if self._may_stop and len(gained) < draws.number and budget.must_stop():
                break
        std_error = round(float(gained.std(ddof=1) / np.sqrt(len(gained))), 15)
        made = len(gained)
        return Reported(
            counts / made, unconverged + self.unconverged, std_error, made, unfitted / made, made < draws.number
        )

    def work(self, grid: Grid) -> float:
        """The time of a pilot simulation in every state of the grid, in linear fits.

        It leaves out the guess at the cost of a user's function, since a guess must not refuse a grid.
        """
        fit_cost = 1 if self._looks_up else self.fitter.model.cost
        return grid.count * int(PILOT.number * (_DRAW_COST * self.parts.size + fit_cost))

    def state_work(self, draws: int) -> float:
        distributions = -(-draws // _BLOCK) * self.parts.size  # each is worked out once for a block
        return draws * self.draw_cost + _WINDOW_COST * self.width * distributions


class PaperSimulation(MonteCarlo):
    """The paper's own simulation: a few draws in each state, whose averages are treated as if they were exact.

    The maximum of such estimates is biased upward. On a grid, thresholds snap to the nearest default candidate.
    """

    method = "paper_simulation"
    simulates = False

    def __init__(self, spec: Spec, sizes: CellSizes, fitter: Fitter, settings: Settings) -> None:
        super().__init__(spec, sizes, fitter, settings)
        self.candidates = np.tile(spec.default_candidates, (spec.cells, 1))
        self._tables: dict[int, np.ndarray] = {}

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        return super().treat(states, cuts, PILOT._replace(number=self.draws))

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Chances]:
        picks = np.abs(self.candidates - cuts).argmin(1)

        def read(group: Group) -> Chances:
            if group.first not in self._tables:
                self._tables[group.first] = np.stack([self.treat(s, self.candidates) for s in fetch(group.states)])
            return Chances(self._tables[group.first][:, np.arange(len(picks)), picks, None])

        return read
