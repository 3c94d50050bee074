"""The interface by which each kind of recommendation describes itself to the summary, the report and the JSON."""

from abc import ABC, abstractmethod
from typing import ClassVar

import pandas as pd

from predthresh_jax._app.analysis.presenting.findings import Findings
from predthresh_jax._problem.problem import Problem


class Decision(ABC):
    """A recommendation of who gets B, which describes itself: in plain sentences, and in HTML parts of the report."""

    groups: ClassVar[str] = "cells"  # the report's name for the groups that make up the population
    needs_the_assumptions: ClassVar[bool] = True  # whether the maximum regret relies on the assumptions on the risks

    def __init__(self, findings: Findings) -> None:
        self.findings = findings

    # Sentences

    @abstractmethod
    def headline(self) -> str:
        """Who gets which treatment, in one sentence."""

    @abstractmethod
    def rule(self) -> str:
        """A description of the rule that leads from the data to the treatments."""

    @abstractmethod
    def reasons(self) -> list[str]:
        """The reason for each cell's treatment, as one phrase a cell."""

    def remarks(self) -> list[str]:
        """Sentences on how the recommended rule differs from comparing each cell's frequency with break-even."""
        return []

    def benchmark(self) -> list[str]:
        """A sentence on what the rule's regret is measured against, or none if that is knowing each cell's risk."""
        return []

    @abstractmethod
    def method(self) -> str: ...

    @abstractmethod
    def in_short(self) -> list[str | pd.DataFrame]:
        """The paragraphs and tables that make the body of the printed summary."""

    # Parts of the page

    @abstractmethod
    def below_the_headline(self) -> str:
        """The sentence or two that the report shows just below its one-line recommendation."""

    def terms(self) -> list[str]:
        """Sentences that define the terms, such as "cell", that the report uses for this kind of decision."""
        return []

    def key_to_the_comparison(self) -> list[str]:
        return []

    @abstractmethod
    def sections(self) -> dict[str, list[str]]:
        """The report's opening sections, as lists of HTML parts keyed by their headings."""

    def framed_intervals(self, table: str) -> str:
        """Wrap the HTML `table` of each cell's confidence interval for the report. By default it is left as it is."""
        return table

    def worst_state(self, problem: Problem) -> list[str] | None:
        """HTML parts that describe the rule's worst state, or None if the report's one-paragraph summary will do."""
        return None

    # For other programs

    def cut(self) -> dict[str, object] | None:
        return None

    def gain_curve(self) -> pd.DataFrame | None:
        return None
