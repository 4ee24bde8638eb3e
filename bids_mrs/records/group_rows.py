"""The rows of the group level's tables."""

from dataclasses import dataclass
from math import nan
from typing import Annotated, TypedDict

from bids_mrs.records.fields import Columns, Meaning, columns_of, meanings
from bids_mrs.records.quality import IN_GROUP, Record
from bids_mrs.records.rows import EVENT_COLUMNS, IN_WIDE, METABOLITE_COLUMNS, TIMECOURSE_COLUMNS, EventRow, Row, Window


class Added(TypedDict, total=False):
    """What the group level adds to each row of a metabolite table."""

    participant_id: Annotated[str, Meaning("The participant.", None, "Participant")]
    session_id: Annotated[str, Meaning("The session.", None, "Session")]
    series: Annotated[
        str, Meaning("The region and sequence. Scans of different series are never pooled.", None, "Series")
    ]
    status: Annotated[str, Meaning("The scan's quality verdict: pass, warn, fail or error.", None, "Status")]
    outlier: Annotated[
        bool, Meaning("Whether the ratio lies more than 3.5 robust SDs from its site's or series' median.")
    ]
    alpha_group_normalised: Annotated[
        float, Meaning("alpha_corrected at the series' mean GM and WM fractions (Harris 2015).", "mmol/L")
    ]
    ratio_tcr_harmonised: Annotated[
        float, Meaning("ratio_tcr after ComBat over sites.", None, "Ratio to tCr", (IN_WIDE,))
    ]
    molal_harmonised: Annotated[
        float, Meaning("molal after ComBat over sites.", "mmol/kg", "Concentration", (IN_WIDE,))
    ]
    water_scaled_harmonised: Annotated[
        float, Meaning("water_scaled after ComBat over sites.", None, "Water-scaled (i.u.)")
    ]


class ScanRow(TypedDict, total=False):
    """What group_qc.tsv has beside the quality record's figures."""

    scheme: Annotated[str, meanings(Record)["Scheme"]]
    GM: Annotated[float, Meaning("The share of the voxel that is GM.", None, "Grey matter")]
    WM: Annotated[float, Meaning("The share of the voxel that is WM.", None, "White matter")]
    CSF: Annotated[float, Meaning("The share of the voxel that is CSF.", None, "CSF")]
    messages: Annotated[str, Meaning("The codes of the scan's warnings and failures.", None, "Warnings")]
    mni_x: Annotated[float, Meaning("The voxel's centre in MNI space: to the right.", "mm", uses=("centre",))]
    mni_y: Annotated[float, Meaning("The voxel's centre in MNI space: forward.", "mm", uses=("centre",))]
    mni_z: Annotated[float, Meaning("The voxel's centre in MNI space: upward.", "mm", uses=("centre",))]
    misplaced: Annotated[bool, Meaning("Whether the voxel is far from the rest of its series, or on the other side.")]


class Measured(TypedDict):
    """These follow `series`, `model` and `metabolite` in the tables below."""

    measure: Annotated[str, Meaning("The column of the metabolite table that the row is about.", None, "Measure")]


class Summary(TypedDict):
    group: Annotated[str, Meaning("The group.", None, "Group")]
    n: Annotated[int, Meaning("Participants; in group_duration.tsv, scans.", None, "n")]
    mean: Annotated[float, Meaning("Mean over participants.", None, "Mean")]
    sd: Annotated[float, Meaning("SD between participants.", None, "SD")]
    cv_percent: Annotated[float, Meaning("SD over mean.", "%", "CV")]


class Duration(TypedDict):
    duration_s: Annotated[float, meanings(Window)["duration_s"]]
    n: Annotated[int, meanings(Summary)["n"]]
    between_cv_percent: Annotated[float, Meaning("CV between scans of this duration.", "%")]
    within_cv_percent: Annotated[
        float, Meaning("Bland-Altman CV of one measurement of this duration, within a session.", "%")
    ]


class Variance(TypedDict):
    stage: Annotated[str, Meaning("raw or harmonised.", None, "Stage")]
    vendor_percent: Annotated[
        float, Meaning("Share of variance from the vendor; n/a if each vendor has one site.", "%", "Vendor")
    ]
    site_percent: Annotated[float, Meaning("Share of variance from the site.", "%", "Site")]
    participant_percent: Annotated[
        float, Meaning("Share of variance between participants of one site.", "%", "Participant")
    ]
    site_cv_percent: Annotated[float, Meaning("CV of the sites' means.", "%", "CV of sites")]


@dataclass(frozen=True)
class Result:
    """A row of the table of statistics. `p_fdr` is filled in once all metabolites are done."""

    test: Annotated[
        str,
        Meaning("model for the study's model; else a classical test or estimator. All are two-sided.", None, "Test"),
    ]
    contrast: Annotated[str, Meaning("What is compared.", None, "Comparison")]
    n: Annotated[int, meanings(Summary)["n"]]
    estimate: Annotated[
        float, Meaning("The difference, slope, SD or ICC; in the measure's units.", None, "Estimate")
    ] = nan
    percent: Annotated[
        float,
        Meaning(
            "The estimate over the overall mean; for a classical test or a trend, over the first level's.",
            "%",
            "Of the mean",
        ),
    ] = nan
    statistic: Annotated[float, Meaning("t or F.", None, "t or F")] = nan
    p: Annotated[float, Meaning("The uncorrected p value.", None, "p")] = nan
    p_fdr: Annotated[float, Meaning("p after Benjamini-Hochberg correction over metabolites.", None, "p (FDR)")] = nan
    term: Annotated[
        str | None,
        Meaning("The model's term: a column, session, or an interaction such as group:session.", None, "Term"),
    ] = None
    se: Annotated[float, Meaning("Standard error of the estimate.", None, "SE")] = nan
    df: Annotated[float, Meaning("Degrees of freedom of t, or of F's denominator (Satterthwaite).", None, "df")] = nan
    ci_low: Annotated[float, Meaning("Lower end of the estimate's 95% interval.", None, "95% from")] = nan
    ci_high: Annotated[float, Meaning("Upper end of the estimate's 95% interval.", None, "95% to")] = nan
    formula: Annotated[str | None, Meaning("The model that was fitted.", None, "Model")] = None


class Exclusion(TypedDict):
    """Follows `participant_id`."""

    scan: Annotated[str, Meaning("The scan's name.", None, "Scan")]
    left_out_of: Annotated[str, Meaning("What the scan was left out of.", None, "Left out of")]
    reason: Annotated[str, Meaning("Why.", None, "Reason")]


class Protocol(TypedDict):
    """Follows `series`."""

    parameter: Annotated[str, Meaning("An acquisition parameter that differs within the series.", None, "Parameter")]
    value: Annotated[str, Meaning("One of its values.", None, "Value")]
    scans: Annotated[int, Meaning("How many scans have it.", None, "Scans")]
    sites: Annotated[str, Meaning("At which sites.", None, "Sites")]
    participants: Annotated[str, Meaning("In which participants.", None, "Participants")]


_OWN = (Added, ScanRow, Measured, Summary, Duration, Variance, Result, Exclusion, Protocol)
GROUP_COLUMNS = columns_of(Added)
LABELS = ("series", "model", "metabolite", *meanings(Measured))
HEADINGS = {
    name: one.heading for kind in (Row, EventRow, Record, *_OWN) for name, one in meanings(kind).items() if one.label
}
EVERY_COLUMN: Columns = {
    **{name: entry for kind in _OWN for name, entry in columns_of(kind).items()},
    **EVENT_COLUMNS,
    **TIMECOURSE_COLUMNS,
    **METABOLITE_COLUMNS,
    **columns_of(Record, IN_GROUP),
}
