"""The description of a recommendation to cut a score."""

import numpy as np
import pandas as pd

from predthresh_jax._app import page
from predthresh_jax._app.analysis.presenting import answers, wording
from predthresh_jax._app.analysis.presenting.decision import Decision
from predthresh_jax._app.analysis.presenting.findings import Findings
from predthresh_jax._app.scores import bounds, phrases
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._app.scores.worst_case import MOST_GROUPS
from predthresh_jax._common.text import number, percent

_CURVE_POINTS = 400  # cuts on the gain curve, at equal steps of people, besides those that the report names

_METHOD = (
    "The cut is the one with the greatest gain in the data, among all of the score's values (Kitagawa and Tetenov, "
    "2018). Its worst case and its bound use the number of people at each score, and not their outcomes. The bound "
    "holds for any risks of people with those scores. The worst case is simulated for risks that are flat or take one "
    f"step, with the scores merged into at most about {MOST_GROUPS} groups, so the true maximum may be higher."
)
_ON_CELLS = (
    "For the rest of this report the score is put in a few cells, with an edge at the cut. The other rules treat each "
    "cell as a whole, and their regret is against knowing each cell's risk. So it leaves out what the cut can gain "
    "within a cell, and cannot be set against the cut's. They also ignore any capacity."
)


class ScoreDecision(Decision):
    groups = "values of the score"
    needs_the_assumptions = False

    def __init__(self, findings: Findings, cuts: Cuts) -> None:
        super().__init__(findings)
        self.cuts = cuts
        self._formula = findings.counts.score.formula if findings.counts.score else None
        self._score = phrases.score_name(self._formula is not None)
        self._gains = findings.spec.total_stake * cuts.gains

    def _who(self, cut: int) -> str:
        """Describe in words the scores that get B under the cut with this index."""
        cuts = self.cuts
        threshold = cuts.threshold if cut == cuts.best else cuts.edge(cut)
        return phrases.who_gets_b(threshold, cuts.rises, self._score)

    def headline(self) -> str:
        a, b = map(self.findings.name_of, "AB")
        return phrases.decision(a, b, self.cuts.threshold, self.cuts.rises, self._score)

    def _in_these_data(self) -> str:
        cuts = self.cuts
        best = cuts.best
        everyone = int(cuts.treated[-1])
        gain = self._gains[best]
        treated = int(cuts.treated[best])
        sentences = [f"In these data that treats {treated:,} of {everyone:,} people ({treated / everyone:.1%})."]
        if best:
            welfare = self.findings.common_welfare
            net_benefit = f", which is a net benefit of {number(gain / welfare, 4)}" if welfare else ""
            sentences.append(
                f"{int(cuts.events[best]):,} of them had the event ({self.findings.counts.event}). It gains "
                f"{number(gain)} a person over giving {self.findings.name_of('A')} to all{net_benefit}. Expect less on "
                "new people, since the cut was chosen on these."
            )
        if (free := cuts.best_up_to(len(cuts.tally.values))) != best:
            sentences.append(
                f"Without the capacity of {percent(cuts.capacity)}, B would be {self._who(free)}, and gain "
                f"{number(self._gains[free])}."
            )
        if cuts.capacity < 1 and best:
            sentences.append(phrases.on_the_share_treated(cuts))
        sentences += phrases.on_the_split_group(cuts, self.findings.spec.total_stake)
        return " ".join(sentences)

    def _includes_break_even(self) -> bool | None:
        cuts = self.cuts
        first, last = cuts.plausible
        return None if cuts.at_break_even is None else first <= cuts.at_break_even <= last

    def _range(self) -> str:
        """Sentences on the confidence interval for the best cut, and on the shares of people that such cuts treat."""
        cuts = self.cuts
        fewest, most = cuts.shares[list(cuts.plausible)]
        shares = f"from {fewest:.1%} to {most:.1%}" if fewest < most else f"{most:.1%}"
        confidence = phrases.confidence(is_exact=self._formula is None)
        best_cut = phrases.where_the_best_cut_is(cuts, self._score)
        return (
            f"At {confidence}, if the score orders the risks, {best_cut}. "
            f"Such cuts treat {shares} of the people in these data."
        )

    def _doubt(self) -> str:
        """Sentences on the uncertainty about the best cut, and on whether the data rule out cutting at break-even."""
        cuts = self.cuts
        sentence = self._range()
        if cuts.widest == 0:
            return f"The riskiest score alone holds {cuts.shares[1]:.1%} of the people. {sentence}"
        if cuts.at_break_even is None:
            return f"{sentence} The score is not the risk of the event, so do not cut it at the break-even risk."
        break_even = f"If the score is meant as a risk, then break-even, {number(cuts.break_even, 4)},"
        if self._includes_break_even():
            return f"{sentence} {break_even} is among those that may be best."
        if cuts.at_break_even > cuts.widest:
            return f"{sentence} {break_even} would treat more than the capacity."
        gain = self._gains[cuts.at_break_even]
        outcome = f"gains only {number(gain)}" if gain > 0 else f"loses {number(-gain)}" if gain else "gains nothing"
        return f"{sentence} {break_even} is ruled out: it {outcome}, so the score is not calibrated there."

    def gain_curve(self) -> pd.DataFrame:
        cuts = self.cuts
        even = np.searchsorted(cuts.people, np.linspace(0, cuts.people[-1], _CURVE_POINTS))
        shown = np.unique([*even, cuts.best, cuts.widest, *cuts.plausible, cuts.at_break_even or 0])
        first, last = cuts.plausible
        return pd.DataFrame(
            {
                "cut": [cuts.edge(cut) for cut in shown],
                "share_treated": cuts.shares[shown],
                "gain": self._gains[shown],
                "may_be_best": (first <= shown) & (shown <= last),
            }
        )

    def cut(self) -> dict[str, object]:
        cuts = self.cuts
        gain = float(self._gains[cuts.best])
        welfare = self.findings.common_welfare
        return {
            "threshold": cuts.threshold,
            "treats": "from" if cuts.rises else "below",
            "treated": int(cuts.treated[cuts.best]),
            "gain": gain,
            "net_benefit": gain / welfare if welfare else None,
            "capacity": cuts.capacity,
            "plausible": list(cuts.plausible_scores),
            "share_of_new_people": list(cuts.share_of_new_people),
            "break_even_is_plausible": self._includes_break_even(),
            "auc": cuts.tally.auc if cuts.rises else 1 - cuts.tally.auc,
            "is_approximate": self._formula is not None,
        }

    def rule(self) -> str:
        return self.headline()

    def reasons(self) -> list[str]:
        return answers.reasons_in_a_set(self.findings, "side of the cut that gains most")

    def benchmark(self) -> list[str]:
        return [bounds.benchmark(self.cuts)]

    def method(self) -> str:
        return f"{_METHOD} The other rules' values are proven, or are lower bounds from a quick look."

    def in_short(self) -> list[str | pd.DataFrame]:
        return [f"{self._in_these_data()} {self._doubt()}", wording.worst_case(self)]

    def below_the_headline(self) -> str:
        return self._in_these_data()

    def key_to_the_comparison(self) -> list[str]:
        against = "The cut's regret is against the best cut, and the others' against knowing each cell's risk."
        return [wording.ON_THRESHOLDS, against]

    def sections(self) -> dict[str, list[str]]:
        from predthresh_jax._app.analysis.presenting import charts  # imports matplotlib

        doubt = self._doubt()
        figure = charts.gain_by_cut(self.findings, self.cuts, self.gain_curve())
        image = page.image(figure, f"Gain in the data against the cut. {doubt}")
        sections = {"Where to cut": [image, page.paragraph(doubt)]}
        if self._formula:
            words = "A person's log odds are the sum of the terms that apply. Every category has its own."
            sections["The fitted score"] = [page.paragraph(words), wording.html_table(self._formula.table())]
        calibration = wording.html_table(answers.calibration_table(self.findings))
        sections["The score in cells"] = [page.paragraph(_ON_CELLS), calibration]
        return sections
