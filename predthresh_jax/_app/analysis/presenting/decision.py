"""Who gets B. Each kind of decision describes itself, so the summary, the page and the JSON never ask which it is."""

from abc import ABC, abstractmethod
from typing import ClassVar

import pandas as pd

from predthresh_jax._app.analysis.presenting.findings import Findings
from predthresh_jax._problem.problem import Problem


class Decision(ABC):
    """Sentences are plain text. The parts of the page are HTML."""

    groups: ClassVar[str] = "cells"  # that the population has shares of
    needs_the_assumptions: ClassVar[bool] = True  # whether its maximum regret fails if they do

    def __init__(self, findings: Findings) -> None:
        self.findings = findings

    # Sentences

    @abstractmethod
    def headline(self) -> str:
        """Who gets which treatment, in one sentence."""

    @abstractmethod
    def rule(self) -> str:
        """How the data lead to that."""

    @abstractmethod
    def reasons(self) -> list[str]:
        """For each cell's treatment."""

    def remarks(self) -> list[str]:
        """On how it differs from the plainest rule."""
        return []

    def benchmark(self) -> list[str]:
        """What its regret is measured against, unless that is knowing each cell's risk."""
        return []

    @abstractmethod
    def method(self) -> str: ...

    @abstractmethod
    def in_short(self) -> list[str | pd.DataFrame]:
        """The body of the printed summary."""

    # Parts of the page

    @abstractmethod
    def below_the_headline(self) -> str:
        """A sentence or a few."""

    def terms(self) -> list[str]:
        """Sentences that explain its own words."""
        return []

    def key_to_the_comparison(self) -> list[str]:
        return []

    @abstractmethod
    def sections(self) -> dict[str, list[str]]:
        """Those that open the page, by their headings."""

    def framed_intervals(self, table: str) -> str:
        """The table with a row for each cell, as the page shows it."""
        return table

    def worst_state(self, problem: Problem) -> list[str] | None:
        """Its own account of that state, if a sentence is not enough."""
        return None

    # For other programs

    def cut(self) -> dict[str, object] | None:
        return None

    def gain_curve(self) -> pd.DataFrame | None:
        return None
