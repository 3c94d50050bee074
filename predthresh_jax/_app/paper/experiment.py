"""Compute every entry of the paper's tables."""

import csv
import itertools
from dataclasses import replace
from importlib import resources
from typing import NamedTuple

import numpy as np

from predthresh_jax._app.options import LEAST_DRAWS
from predthresh_jax._calls.agenda import PAPER_PREDICTORS, Agenda, Entry, Question
from predthresh_jax._calls.best_rule import no_data_regret
from predthresh_jax._common import checks
from predthresh_jax._devices.settings import Settings
from predthresh_jax._minimize.game import Choice
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._states.states import States
from predthresh_jax._types import DType, Way

COVARIATES = (0, 1, 2, 3)
SPACES = {"unrestricted": States(), "increasing": States(increasing=True)}
SAMPLES = {"limit": None, "n40": Stratified(10)}
PREDICTORS = dict(zip(("marginal", "linear", "logit", "mcr", "cell"), PAPER_PREDICTORS, strict=True))
_WAYS: dict[str, Way] = {"best_invariant": "common", "one_minus_welfare": "default", "best_specific": "specific"}


class Key(NamedTuple):
    """The labels that identify one entry of the paper's tables."""

    table: str
    space: str
    welfare: str
    sample: str
    predictor: str
    threshold: str


class PaperTables(NamedTuple):
    values: dict[Key, float]
    no_data: dict[tuple[str, str], float]  # minimax regret with no data, by state space and welfare
    draws: int | None  # simulated samples a state, if the paper's simulation design was run
    unconverged: int  # the number of fits that did not converge


def published() -> dict[Key, str]:
    """The entries of the paper's tables, as the text that was printed there."""
    lines = resources.files(__package__).joinpath("published.csv").read_text("utf-8").splitlines()
    _, *rows = csv.reader(line for line in lines if not line.startswith("#"))
    return {Key(*row[:6]): row[6] for row in rows}


def _numbers(welfare: str) -> np.ndarray:
    return np.array(welfare.split(), float)


def _question(key: Key) -> Question:
    """The request behind one entry of the paper's tables: its welfare, and its thresholds or how to choose them."""
    way = _WAYS[key.threshold] if key.threshold in _WAYS else np.full(len(COVARIATES), float(key.threshold))
    return Question(way, _numbers(key.welfare))


def _maximum(choice: Choice) -> tuple[float, int]:
    """The maximum regret at the chosen thresholds, and the number of model fits that did not converge."""
    worst = choice.nature.worst_case(choice.thresholds)
    return worst.value, worst.unconverged + choice.nature.evaluator.sampler.unconverged


def compute(draws: int | None = None, seed: int = 0, dtype: DType = None, progress: bool | None = None) -> PaperTables:
    """Compute every entry of the paper's tables. With `draws`, the N = 40 entries are simulated as in the paper."""
    if draws is not None:
        checks.count("--draws", draws, LEAST_DRAWS)
        checks.count("--seed", seed, 0)
    keys = list(published())
    welfares = list(dict.fromkeys(key.welfare for key in keys))
    designs = list(itertools.product(PREDICTORS, SPACES, SAMPLES))
    wanted = [[key for key in keys if (key.predictor, key.space, key.sample) == design] for design in designs]
    exact = Settings(dtype=dtype, progress=False)
    sampled = exact if draws is None else replace(exact, draws=draws, seed=seed, as_in_paper=True)
    entries = [
        Entry(
            spec_of(Problem(COVARIATES, 0.5, states=SPACES[space], sample=SAMPLES[sample])),
            PREDICTORS[predictor],
            list(map(_question, its_keys)),
            sampled if SAMPLES[sample] else exact,
        )
        for (predictor, space, sample), its_keys in zip(designs, wanted, strict=True)
    ]
    answers = Agenda(entries).run(_maximum, reports=False, threads=True, progress=progress)
    values = {key: value for key, (value, _) in zip(itertools.chain(*wanted), itertools.chain(*answers), strict=True)}
    unconverged = sum(max(stalled for _, stalled in found) for found in answers)
    no_data = {
        (space, welfare): no_data_regret(Problem(COVARIATES, _numbers(welfare), states=states), dtype=dtype).value
        for (space, states), welfare in itertools.product(SPACES.items(), welfares)
    }
    return PaperTables({key: values[key] for key in keys}, no_data, draws, unconverged)
