"""Classical tests and measures of reliability, for the designs that they suit.

Each takes rows with `participant_id` and `value`, and a factor's levels in order.
"""

import numpy as np
import pandas as pd
from scipy import stats

from bids_mrs.records.group_rows import Result

FEWEST = 3


def by_participant(rows: pd.DataFrame, factor: str, levels: list[str], how: str = "mean") -> pd.DataFrame:
    """[participant, level]"""
    table = rows.groupby(["participant_id", factor]).value.agg(how).unstack()
    return table[[level for level in levels if level in table]]


def between(table: pd.DataFrame, factor: str) -> list[Result]:
    """Compare independent groups."""
    samples = {level: own.dropna() for level, own in table.items() if own.count() >= 2}
    count = sum(map(len, samples.values()))
    if len(samples) < 2 or not any(sample.std() for sample in samples.values()):
        return []
    if len(samples) > 2:
        return [Result("ANOVA", factor, count, np.nan, np.nan, *stats.f_oneway(*samples.values()))]
    (reference, first), (level, second) = samples.items()
    estimate, test = second.mean() - first.mean(), stats.ttest_ind(second, first, equal_var=False)
    return [
        Result("Welch t", f"{factor}: {level} − {reference}", count, estimate, 100 * estimate / first.mean(), *test)
    ]


def paired(table: pd.DataFrame, factor: str) -> list[Result]:
    """The first level against the last that enough participants share with it."""
    for last in table.columns[:0:-1]:
        both = table[[table.columns[0], last]].dropna().to_numpy()
        if len(both) >= FEWEST and np.ptp(np.diff(both)):
            change, test = float(np.diff(both).mean()), stats.ttest_rel(both[:, 1], both[:, 0])
            contrast = f"{factor}: {last} − {table.columns[0]}"
            return [Result("paired t", contrast, len(both), change, 100 * change / both[:, 0].mean(), *test)]
    return []


def _mean_squares(values: np.ndarray) -> tuple[float, float, float]:
    """Of participants, of levels, and of the error, in a complete two-way table."""
    count, levels = values.shape
    rows, columns = values.mean(axis=1, keepdims=True), values.mean(axis=0)
    error = np.sum((values - rows - columns + values.mean()) ** 2) / ((count - 1) * (levels - 1))
    return levels * rows.var(ddof=1), count * columns.var(ddof=1), error


def _fullest(table: pd.DataFrame) -> pd.DataFrame:
    """The complete table with the most values, of the levels that most participants have."""
    by_count = table.count().sort_values(ascending=False, kind="stable").index
    choices = [table.loc[:, table.columns.isin(by_count[:count])].dropna() for count in range(2, len(by_count) + 1)]
    return max((one for one in choices if len(one) >= FEWEST), key=lambda one: one.size, default=table.iloc[:0])


def within(table: pd.DataFrame, factor: str) -> list[Result]:
    """Compare levels in the same participants."""
    results, complete = paired(table, factor), _fullest(table).to_numpy()
    if len(complete) and complete.shape[1] > 2:
        _, levels, error = _mean_squares(complete)
        ratio, freedom = levels / (error or np.nan), complete.shape[1] - 1
        p = stats.f.sf(ratio, freedom, freedom * (len(complete) - 1))
        results.append(Result("repeated-measures ANOVA", factor, len(complete), statistic=ratio, p=p))
    return results


def mean_slope(table: pd.DataFrame, factor: str) -> list[Result]:
    """Guo 2018's regression of change on the step. Its slope is tested over participants, who are independent."""
    table = table[table.count(axis=1) > 1]
    if len(table) < FEWEST or table.shape[1] < 3:
        return []
    values = table.to_numpy()
    steps = np.where(np.isfinite(values), np.arange(values.shape[1]), np.nan)
    steps -= np.nanmean(steps, axis=1, keepdims=True)
    slopes = np.nansum(steps * values, axis=1) / np.nansum(steps**2, axis=1)
    percent = 100 * slopes.mean() / table.iloc[:, 0].mean()
    test = stats.ttest_1samp(slopes, 0.0) if np.ptp(slopes) > 1e-9 * np.abs(slopes).max() else (np.nan, np.nan)
    return [Result("regression of change", f"per {factor}", len(table), slopes.mean(), percent, *test)]


def bland_altman_sd(table: pd.DataFrame) -> float:
    """The SD of one measurement, from the differences of successive ones in each participant."""
    differences = (table - table.ffill(axis=1).shift(axis=1)).to_numpy()
    return float(np.sqrt(np.nanmean(differences**2) / 2)) if np.isfinite(differences).any() else np.nan


def reliability(table: pd.DataFrame, factor: str) -> list[Result]:
    """The within-participant SD, and the ICC for absolute agreement. Each value must be a single scan's."""
    repeated, complete = table[table.count(axis=1) > 1], _fullest(table)
    if len(repeated) < FEWEST:
        return []
    spread = bland_altman_sd(repeated)
    results = [Result("Bland-Altman SD", factor, len(repeated), spread, 100 * spread / np.nanmean(repeated))]
    if len(complete):
        people, levels, error = _mean_squares(complete.to_numpy())
        count, repeats = complete.shape
        icc = (people - error) / ((people + (repeats - 1) * error + repeats * (levels - error) / count) or np.nan)
        results.append(Result("ICC(A,1)", factor, count, icc))
    return results
