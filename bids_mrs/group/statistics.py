"""Which tests a study's design allows, run on every metabolite."""

from dataclasses import asdict, fields

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from bids_mrs.group import inference
from bids_mrs.group.tables import Study, features

LABELS = ("series", "model", "metabolite", "measure")
# Mixed models are slow, so they are fitted for these alone.
MAIN_METABOLITES = ("GABA+", "GSH", "Glx")


def summary_table(study: Study, group: str | None) -> pd.DataFrame:
    """Means, SDs and CVs over participants."""
    found = []
    for labels, rows in features(study.usable(), "series"):
        for name, own in [("all", rows), *(rows.groupby(group) if group else [])]:
            values = own.groupby("participant_id").value.mean()
            found.append(
                (
                    *labels.values(),
                    name,
                    len(values),
                    values.mean(),
                    values.std(),
                    100 * values.std() / (values.mean() or np.nan),
                )
            )
    return pd.DataFrame(found, columns=[*LABELS, "group", "n", "mean", "sd", "cv_percent"])


def statistics_table(study: Study, group: str | None, site: str | None) -> pd.DataFrame:
    """`p_fdr` is Benjamini-Hochberg's, over the metabolites of one series, model, measure and test."""
    usable = study.usable()
    found: list[dict] = []

    def add(labels: dict[str, str], results: list[inference.Result]) -> None:
        found.extend(labels | asdict(result) for result in results)

    with np.errstate(divide="ignore", invalid="ignore"):
        for labels, rows in features(usable, "series"):
            add(labels, inference.between(rows, group, site) if group else [])
            for factor in (name for name in ("session_id", "run", "task") if rows[name].nunique() > 1):
                add(labels, inference.within(rows, factor))
                if factor != "task":
                    mixed = labels["metabolite"] in MAIN_METABOLITES and labels["measure"] == "ratio_tcr"
                    add(labels, inference.trend(rows, factor, mixed) + inference.reliability(rows, factor))
        for labels, rows in features(usable, "sequence") if usable.region.nunique() > 1 else ():
            add(
                {"series": labels.pop("sequence")} | labels,
                inference.within(rows, "region") if rows.region.nunique() > 1 else [],
            )
        for labels, rows in features(_usable_windows(study), "series", "analysis"):
            analysis = labels.pop("analysis")
            if analysis == "events":
                table = inference.by_participant(rows, "window")
                add(
                    labels,
                    [
                        r
                        for name in table.columns[1:]
                        for r in inference.paired(table[[table.columns[0], name]], "events")
                    ],
                )
            elif analysis == "blocks":
                rows = rows.rename(columns={"window": "block"})
                add(labels, inference.trend(rows, "block", mixed=False) + inference.reliability(rows, "block"))
    table = pd.DataFrame(found, columns=[*LABELS, *(field.name for field in fields(inference.Result))])
    table["p_fdr"] = np.nan
    for _, family in table.dropna(subset="p").groupby(["series", "model", "measure", "test", "contrast"]):
        table.loc[family.index, "p_fdr"] = multipletests(family.p, method="fdr_bh")[1]
    return table


def _usable_windows(study: Study) -> pd.DataFrame:
    rows = study.timecourse
    return rows[(rows.status != "fail") & rows.metabolite.isin(study.usable().metabolite.unique())]


def duration_table(study: Study) -> pd.DataFrame:
    """Variation against scan duration: between participants, and within a session from runs of blocks."""
    found = []
    windows = _usable_windows(study)
    for labels, rows in features(windows[windows.analysis.isin(("blocks", "cumulative"))], "series"):
        blocks = rows[rows.analysis == "blocks"]
        table = (
            inference.by_participant(blocks.assign(participant_id=blocks.scan), "window")
            if len(blocks)
            else pd.DataFrame()
        )
        growing = rows[rows.analysis == "cumulative"]
        for number in range(1, rows.window.astype(int).max() + 1):
            spans = [
                table.iloc[:, start : start + number].mean(axis=1, skipna=False)
                for start in range(0, table.shape[1] - number + 1, number)
            ]
            direct = growing[growing.window == str(number)]
            values = direct.value if len(direct) else spans[0] if spans else pd.Series(dtype=float)
            duration_s = direct.duration_s.median() if len(direct) else number * blocks.duration_s.median()
            within = inference.bland_altman_sd(pd.concat(spans, axis=1)) if len(spans) > 1 else np.nan
            mean = values.mean() or np.nan
            found.append((*labels.values(), duration_s, values.count(), 100 * values.std() / mean, 100 * within / mean))
    return pd.DataFrame(found, columns=[*LABELS, "duration_s", "n", "between_cv_percent", "within_cv_percent"])
