"""Statistical tests on one measure. Each takes rows with `participant_id` and `value`."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.regression.linear_model import OLS
from statsmodels.regression.mixed_linear_model import MixedLM

FEWEST = 3


@dataclass(frozen=True)
class Result:
    """`estimate` is in the measure's units, and `percent` is relative to the first level's mean."""

    test: str
    contrast: str
    n: int
    estimate: float = np.nan
    percent: float = np.nan
    statistic: float = np.nan
    p: float = np.nan


def natural_order(labels: pd.Series) -> list[str]:
    """Numbers sort by value, and `pre` or `baseline` comes first."""

    def key(label: str) -> tuple:
        first = re.fullmatch(r"(ses-)?(pre|before|baseline|rest|control)", label, re.I)
        return (not first, [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", label)])

    return sorted(labels.dropna().unique(), key=key)


def between(rows: pd.DataFrame, factor: str, site: str | None = None) -> list[Result]:
    """Compare independent groups. Site enters the model, since tests on harmonised values are too liberal."""
    keys = [factor, "participant_id", *([site] if site else [])]
    means = rows.groupby(keys).value.mean().reset_index()
    levels = [level for level in natural_order(means[factor]) if (means[factor] == level).sum() >= 2]
    means = means[means[factor].isin(levels)]
    samples = [means.value[means[factor] == level] for level in levels]
    if len(levels) < 2 or not any(sample.std() for sample in samples):
        return []
    contrast = f"{factor}: {levels[1]} − {levels[0]}" if len(levels) == 2 else factor
    if site and means[site].nunique() > 1:
        indicators = np.array([means[factor] == level for level in levels[1:]], float).T
        design = np.hstack([indicators, pd.get_dummies(means[site], dtype=float)])
        if np.linalg.matrix_rank(design) < design.shape[1] or len(design) <= design.shape[1]:
            return [Result("not tested: confounded with site", contrast, len(means))]
        fit = OLS(means.value.to_numpy(), design).fit()
        test = fit.f_test(np.eye(design.shape[1])[: len(levels) - 1])
        estimate = fit.params[0] if len(levels) == 2 else np.nan
        return [
            Result(
                "ANOVA with site",
                contrast,
                len(means),
                estimate,
                100 * estimate / samples[0].mean(),
                float(test.fvalue),
                float(test.pvalue),
            )
        ]
    if len(levels) > 2:
        return [Result("ANOVA", contrast, len(means), np.nan, np.nan, *stats.f_oneway(*samples))]
    estimate = samples[1].mean() - samples[0].mean()
    return [
        Result(
            "Welch t",
            contrast,
            len(means),
            estimate,
            100 * estimate / samples[0].mean(),
            *stats.ttest_ind(samples[1], samples[0], equal_var=False),
        )
    ]


def by_participant(rows: pd.DataFrame, factor: str) -> pd.DataFrame:
    """[participant, level]"""
    return rows.groupby(["participant_id", factor]).value.mean().unstack()[natural_order(rows[factor])]


def paired(table: pd.DataFrame, factor: str) -> list[Result]:
    """The last level against the first."""
    both = table.iloc[:, [0, -1]].dropna().to_numpy()
    if table.shape[1] < 2 or len(both) < FEWEST or not np.ptp(np.diff(both)):
        return []
    change = float(np.diff(both).mean())
    contrast = f"{factor}: {table.columns[-1]} − {table.columns[0]}"
    return [
        Result(
            "paired t",
            contrast,
            len(both),
            change,
            100 * change / both[:, 0].mean(),
            *stats.ttest_rel(both[:, 1], both[:, 0]),
        )
    ]


def _mean_squares(values: np.ndarray) -> tuple[float, float, float]:
    """Of participants, of levels, and of the error, in a complete two-way table."""
    count, levels = values.shape
    rows, columns = values.mean(axis=1, keepdims=True), values.mean(axis=0)
    error = np.sum((values - rows - columns + values.mean()) ** 2) / ((count - 1) * (levels - 1))
    return levels * rows.var(ddof=1), count * columns.var(ddof=1), error


def within(rows: pd.DataFrame, factor: str) -> list[Result]:
    """Compare levels in the same participants; or as independent groups, if no one has two."""
    table = by_participant(rows, factor)
    if (table.count(axis=1) < 2).all():
        return between(rows, factor)
    complete = table.dropna().to_numpy()
    results = paired(table, factor)
    if table.shape[1] > 2 and len(complete) >= FEWEST:
        _, levels, error = _mean_squares(complete)
        freedom = complete.shape[1] - 1
        ratio = levels / (error or np.nan)
        results.append(
            Result(
                "repeated-measures ANOVA",
                factor,
                len(complete),
                statistic=ratio,
                p=stats.f.sf(ratio, freedom, freedom * (len(complete) - 1)),
            )
        )
    return results


def trend(rows: pd.DataFrame, factor: str, mixed: bool) -> list[Result]:
    """Change with each step of time: Guo 2018's regression of change from the start, and a random-intercept model."""
    table = by_participant(rows, factor)
    table = table[table.count(axis=1) > 1]
    if len(table) < FEWEST:
        return []
    values = table.to_numpy()
    person, step = np.nonzero(np.isfinite(values))
    start = np.nanmean(values[:, 0])
    results = []
    change = (values - values[:, :1])[person, step]
    if table.shape[1] > 2 and len(np.unique(step[np.isfinite(change)])) > 2:
        line = stats.linregress(step[np.isfinite(change)], change[np.isfinite(change)])
        results.append(
            Result(
                "regression of change",
                f"per {factor}",
                len(table),
                line.slope,
                100 * line.slope / start,
                line.slope / (line.stderr or np.nan),
                line.pvalue,
            )
        )
    if mixed and (scale := np.nanstd(values)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a between-participant variance of 0 is a valid answer
            try:
                fit = MixedLM(values[person, step] / scale, np.c_[np.ones(len(step)), step], person).fit()
            except np.linalg.LinAlgError:
                return results
        slope, statistic = fit.fe_params[1] * scale, fit.tvalues[1]
        p = 2 * stats.t.sf(abs(statistic), len(step) - len(table) - 1)
        results.append(Result("mixed model", f"per {factor}", len(table), slope, 100 * slope / start, statistic, p))
    return results


def bland_altman_sd(table: pd.DataFrame) -> float:
    """The SD of one measurement, from the differences of successive ones in each participant."""
    differences = np.diff(table.to_numpy(), axis=1)
    return float(np.sqrt(np.nanmean(differences**2) / 2)) if np.isfinite(differences).any() else np.nan


def reliability(rows: pd.DataFrame, factor: str) -> list[Result]:
    """The within-participant SD, and the ICC for absolute agreement of single measurements."""
    table = by_participant(rows, factor).dropna()
    if len(table) < FEWEST or table.shape[1] < 2:
        return []
    people, levels, error = _mean_squares(table.to_numpy())
    count, repeats = table.shape
    icc = (people - error) / ((people + (repeats - 1) * error + repeats * (levels - error) / count) or np.nan)
    spread = bland_altman_sd(table)
    return [
        Result("Bland-Altman SD", factor, count, spread, 100 * spread / table.to_numpy().mean()),
        Result("ICC(A,1)", factor, count, icc),
    ]
