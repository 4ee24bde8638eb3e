"""Means and variation: by group, and against scan duration."""

import numpy as np
import pandas as pd

from bids_mrs.group import inference
from bids_mrs.group.levels import natural_order
from bids_mrs.group.tables import Study, features
from bids_mrs.records.fields import meanings
from bids_mrs.records.group_rows import LABELS, Duration, Summary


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
    return pd.DataFrame(found, columns=[*LABELS, *meanings(Summary)])


def duration_table(study: Study) -> pd.DataFrame:
    """Variation against scan duration: between participants, and within a session from runs of blocks."""
    found = []
    windows = study.usable_over_time(study.timecourse)
    for labels, rows in features(windows[windows.analysis.isin(("blocks", "cumulative"))], "series"):
        blocks = rows[rows.analysis == "blocks"]
        table = (
            inference.by_participant(blocks.assign(participant_id=blocks.scan), "window", natural_order(blocks.window))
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
    return pd.DataFrame(found, columns=[*LABELS, *meanings(Duration)])
