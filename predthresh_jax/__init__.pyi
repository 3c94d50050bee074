# The public names. Type checkers and editors read this file, and __init__.py loads each name from it on first use.

from predthresh_jax import closed_forms as closed_forms
from predthresh_jax import kernels as kernels
from predthresh_jax import plots as plots
from predthresh_jax._app.analysis.result import Analysis as Analysis
from predthresh_jax._app.analysis.run import analyze as analyze
from predthresh_jax._app.data.examples import mammography as mammography
from predthresh_jax._calls.best_rule import minimax_thresholds as minimax_thresholds
from predthresh_jax._calls.best_rule import no_data_regret as no_data_regret
from predthresh_jax._calls.best_rule import optimal_rule as optimal_rule
from predthresh_jax._calls.best_rule import search_jointly as search_jointly
from predthresh_jax._calls.best_rule import search_thresholds as search_thresholds
from predthresh_jax._calls.by_threshold import regret_by_threshold as regret_by_threshold
from predthresh_jax._calls.comparison import compare as compare
from predthresh_jax._calls.given_rule import max_regret as max_regret
from predthresh_jax._calls.given_rule import predict as predict
from predthresh_jax._calls.given_rule import regret as regret
from predthresh_jax._calls.given_rule import regret_bounds as regret_bounds
from predthresh_jax._calls.sample_sizes import regret_by_sample_size as regret_by_sample_size
from predthresh_jax._calls.sample_sizes import sample_size_for as sample_size_for
from predthresh_jax._errors import AccuracyWarning as AccuracyWarning
from predthresh_jax._errors import InputError as InputError
from predthresh_jax._errors import TooLargeError as TooLargeError
from predthresh_jax._problem.predictors.averages import Cell as Cell
from predthresh_jax._problem.predictors.averages import Coarsened as Coarsened
from predthresh_jax._problem.predictors.averages import Kernel as Kernel
from predthresh_jax._problem.predictors.averages import Marginal as Marginal
from predthresh_jax._problem.predictors.classifier import Classifier as Classifier
from predthresh_jax._problem.predictors.custom import Parametric as Parametric
from predthresh_jax._problem.predictors.linear import Linear as Linear
from predthresh_jax._problem.predictors.linear import ThroughCells as ThroughCells
from predthresh_jax._problem.predictors.logit import Logit as Logit
from predthresh_jax._problem.problem import Problem as Problem
from predthresh_jax._problem.results import OptimalRule as OptimalRule
from predthresh_jax._problem.results import Regret as Regret
from predthresh_jax._problem.results import SampleSize as SampleSize
from predthresh_jax._problem.rules import CutRule as CutRule
from predthresh_jax._problem.rules import Rule as Rule
from predthresh_jax._problem.samples.random_sample import RandomSample as RandomSample
from predthresh_jax._problem.samples.stratified import Stratified as Stratified
from predthresh_jax._problem.states import States as States
from predthresh_jax._problem.welfare import Payoffs as Payoffs
from predthresh_jax._problem.welfare import UnknownWelfare as UnknownWelfare

__version__: str
