"""What a column's values are: numbers or labels, and the order of labels."""

import re

import numpy as np
import pandas as pd

from bids_mrs.io.text import column_numbers
from bids_mrs.messages import InputError

# What others are compared with, and what comes last, where no date or option says.
FIRST = re.compile(
    r"pre\w*|before|base(line)?|bl|rest|screening|test|(healthy.?)?controls?|ctrl?|ctl|con|hc|healthy|td|placebo|pbo|"
    r"sham|vehicle|saline|wt|wild.?type|\+/\+"
)
LAST = re.compile(r"follow.?up|fu")
DAYS_PER_UNIT = {"h": 1 / 24, "d": 1.0, "w": 7.0, "m": 30.44, "y": 365.25}
UNIT = r"(h(?:rs?|ours?)?|d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|onths?)?|y(?:rs?|ears?)?)"
MOST_CODES = 3  # a column with no more distinct numbers holds labels
MOST_GROUP_CODES = 6
AGREEING_SHARE = 0.8  # of participants, whose sessions must run in one order for that to be an order in time
CENTRING_PASSES = 20
YEAR = pd.Timedelta(days=365.25)


def natural_order(labels: pd.Series) -> list[str]:
    """Numbers and durations such as `6mo` sort by value, and `pre`, `baseline` or `control` comes first."""

    def key(label: str) -> tuple:
        bare = str(label).lower().removeprefix("ses-")
        duration = re.fullmatch(rf"(\d+){UNIT}|{UNIT}(\d+)", bare)
        days = int(duration[1] or duration[4]) * DAYS_PER_UNIT[(duration[2] or duration[3])[0]] if duration else np.inf
        parts = [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", bare)]
        return not FIRST.fullmatch(re.sub(r"\d+$", "", bare)), bool(LAST.match(bare)), days, parts, str(label)

    return sorted(labels.dropna().unique(), key=key)


def years_from_first(scans: pd.DataFrame, acquired: pd.Series) -> pd.Series:
    """Each scan's time from its participant's first, or nan."""
    dates = pd.to_datetime(acquired, format="ISO8601", errors="coerce", utc=True)
    return (dates - dates.groupby(scans.participant_id).transform("min")) / YEAR


def session_order(scans: pd.DataFrame) -> tuple[list[str], bool]:
    """The sessions; and whether that is an order in time, which it is not where they were counterbalanced."""
    by_name = natural_order(scans.session_id)
    dated = scans.dropna(subset=["time", "session_id"]).groupby(["participant_id", "session_id"]).time.mean().unstack()
    dated = dated[dated.count(axis=1) > 1].dropna(axis=1, how="all")
    if dated.shape[1] < 2:
        return by_name, True
    # Participants who missed a session start their clocks elsewhere, so offsets and sessions are found in turn.
    times = dated.mean()
    for _ in range(CENTRING_PASSES):
        times = dated.sub(dated.sub(times).mean(axis=1), axis=0).mean()
    by_date = list(times.sort_values().index)
    agreeing = dated[by_date].ffill(axis=1).diff(axis=1).fillna(0).ge(0).all(axis=1)
    if agreeing.mean() < AGREEING_SHARE:
        return by_name, False
    queue = iter(by_date)
    return [next(queue) if label in by_date else label for label in by_name], True


def as_covariate(values: pd.Series, is_group: bool = False) -> pd.Series:
    """Numbers if the column holds several; else labels. A column that is mostly numbers must be all numbers."""
    if values.dtype == float:
        return values
    name = str(values.name)
    # BIDS caps ages at 89+.
    cells = [{name: None if pd.isna(value) else re.sub(r"^(\d+)\+$", r"\1", str(value))} for value in values]
    try:
        numbers = pd.Series(column_numbers(cells, name, "participants.tsv"), values.index, float, name)
    except InputError:
        if (
            values.dropna().astype(str).str.fullmatch(r"[-+]?[\d.,]+").mean() > 0.5
            and values.nunique() > MOST_GROUP_CODES
        ):
            raise
        return values
    return numbers if numbers.nunique() > (MOST_GROUP_CODES if is_group or name == "group" else MOST_CODES) else values
