"""The study's model for one measure: its table of rows, its design matrix, and the contrasts of each term.

A factor's effect is the difference of its levels' means, averaged evenly over the factors that it interacts with, and
at the mean of every number. Repeats that no term tells apart are averaged first.
"""

import itertools
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
from scipy import stats

from bids_mrs.group.formula import Term, shown
from bids_mrs.group.mixed import MixedFit
from bids_mrs.records.group_rows import Result
from bids_mrs.spectrum import Array

MODEL = "model"
MOST_LEVELS_IN_PAIRS = 6  # with more, each is compared with the reference alone
CONFIDENCE = 0.95

Cell = dict[str, str | float]


@dataclass(frozen=True)
class Step:
    """A comparison within one column."""

    name: str
    column: str
    start: str | float
    end: str | float


class Model:
    """`rows` has `participant_id`, `value` and the terms' columns, none of them missing.

    `levels` orders the columns that hold labels. `apart` names further columns whose rows are not to be averaged.
    """

    def __init__(
        self, rows: pd.DataFrame, terms: list[Term], levels: dict[str, list[str]], apart: tuple[str, ...] = ()
    ) -> None:
        self.terms = [term for term in terms if all(rows[name].nunique() > 1 for name in term)]
        names = list(dict.fromkeys(name for term in self.terms for name in term))
        labelled, numbers = [name for name in names if name in levels], [name for name in names if name not in levels]
        keys = list(dict.fromkeys(["participant_id", *labelled, *apart]))
        self.cells = rows.groupby(keys, dropna=False, sort=False)[["value", *numbers]].mean().reset_index()
        self.levels = {name: sorted(set(self.cells[name]), key=levels[name].index) for name in labelled}
        self.centres = {name: float(self.cells[name].mean()) for name in numbers}
        self.fit = self._fitted()
        if not self.fit.is_determined and self.fit.has_repeats and self.fit.within_df < 1:
            # Too few repeats to tell the two variances apart.
            self.cells = self.cells.drop_duplicates("participant_id")
            self.fit = self._fitted()
        self.participants = self.cells.participant_id.nunique()

    def _fitted(self) -> MixedFit:
        columns = {name: self.cells[name].to_numpy() for name in (*self.levels, *self.centres)}
        design = self._matrix(columns, len(self.cells))
        return MixedFit(design, self.cells.value.to_numpy(float), pd.factorize(self.cells.participant_id)[0])

    @property
    def formula(self) -> str:
        parts = [shown(term) for term in self.terms] + ["(1 | participant)"] * self.fit.has_repeats
        return " + ".join(parts) or "1"

    def _matrix(self, columns: dict[str, Array], count: int) -> Array:
        """An indicator for each level but the first. A factor that `columns` lacks is averaged over its levels."""

        def coded(name: str) -> Array:
            if name in self.centres:
                values = columns.get(name, np.full(count, self.centres[name]))
                return values.astype(float)[:, None] - self.centres[name]
            others = np.array(self.levels[name][1:], object)
            if name not in columns:
                return np.full((count, len(others)), 1 / len(self.levels[name]))
            return (columns[name][:, None] == others).astype(float)

        def crossed(first: Array, second: Array) -> Array:
            return (first[:, :, None] * second[:, None, :]).reshape(count, -1)

        return np.hstack([np.ones((count, 1)), *(reduce(crossed, map(coded, term)) for term in self.terms)])

    def _at(self, cell: Cell) -> Array:
        return self._matrix({name: np.array([value], object) for name, value in cell.items()}, 1)[0]

    def _steps(self, name: str, in_pairs: bool) -> list[Step]:
        if name in self.centres:
            return [Step(f"per unit of {name}", name, self.centres[name], self.centres[name] + 1)]
        levels = self.levels[name]
        every = in_pairs and len(levels) <= MOST_LEVELS_IN_PAIRS
        pairs = itertools.combinations(levels, 2)
        return [Step(f"{name}: {b} − {a}", name, a, b) for a, b in pairs if every or a == levels[0]]

    def _contrasts(self, term: Term) -> list[tuple[str, Array]]:
        """Where a cell is empty, a contrast is averaged over those levels of its partners in which it can be made."""
        partners = sorted({n for other in self.terms if set(term) < set(other) for n in other} - set(term))
        choices = [[(name, level) for level in self.levels[name]] for name in partners if name in self.levels]
        contrasts = []
        for steps in itertools.product(*(self._steps(name, len(term) == 1) for name in term)):
            each = [self._difference(dict(setting), steps) for setting in itertools.product(*choices)]
            if made := [weights for weights in each if self.fit.is_estimable(weights)]:
                contrasts.append((" × ".join(step.name for step in steps), np.mean(made, axis=0)))
        return contrasts

    def _difference(self, cell: Cell, steps: tuple[Step, ...]) -> Array:
        """Of one step; or, for an interaction, of that difference over the next step."""
        if not steps:
            return self._at(cell)
        ends = (self._difference(cell | {steps[0].column: end}, steps[1:]) for end in (steps[0].end, steps[0].start))
        return next(ends) - next(ends)

    def results(self, term: Term, with_pairs: bool = True) -> list[Result]:
        """The term as a whole and, if that is more than one contrast, each of those."""
        if term not in self.terms or not self.fit.is_determined:
            return []
        contrasts = self._contrasts(term)
        if not contrasts:
            name = f"not tested: confounded with {self._confounder(term)}"
            whole = self._steps(term[0], False)
            contrast = whole[0].name if len(term) == len(whole) == 1 else shown(term)
            return [Result(name, contrast, self.participants, term=shown(term), formula=self.formula)]
        single = [self._result(shown(term), *one) for one in contrasts if with_pairs or len(contrasts) == 1]
        if len(contrasts) == 1:
            return single
        return [self._result(shown(term), ":".join(term), np.array([weights for _, weights in contrasts])), *single]

    def mean(self, term: str, contrast: str) -> list[Result]:
        """That the values, such as changes, are 0 on average."""
        weights = self._at({})
        return (
            [self._result(term, contrast, weights)] if self.fit.is_determined and self.fit.is_estimable(weights) else []
        )

    def _confounder(self, term: Term) -> str:
        for other in reversed([one for one in self.terms if not set(one) & set(term)]):
            rest = Model(self.cells, [one for one in self.terms if not set(other) <= set(one)], self.levels)
            if term in rest.terms and rest._contrasts(term):
                return shown(other)
        return "the other terms"

    def _result(self, term: str, contrast: str, weights: Array) -> Result:
        test = self.fit.test(weights)
        margin = stats.t.ppf((1 + CONFIDENCE) / 2, test.df) * test.se
        percent = 100 * test.estimate / (self.cells.value.mean() or np.nan)
        interval = test.estimate - margin, test.estimate + margin
        shown_values = test.estimate, percent, test.statistic, test.p, np.nan, term, test.se, test.df, *interval
        return Result(MODEL, contrast, self.participants, *shown_values, self.formula)
