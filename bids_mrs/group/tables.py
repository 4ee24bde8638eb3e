"""The study as tables: a row for each scan, and a row for each of its metabolites."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bids_mrs.io.columns import GROUP_COLUMNS, METABOLITE_COLUMNS, TIMECOURSE_COLUMNS
from bids_mrs.io.names import ENTITY_COLUMNS
from bids_mrs.io.participants import Traits
from bids_mrs.io.study import StoredScan
from bids_mrs.io.text import column_numbers
from bids_mrs.messages import InputError
from bids_mrs.quantify.constants import TISSUES, ConstantSet
from bids_mrs.quantify.water import WATER_COLUMNS
from bids_mrs.settings import Constants

QUALITY_FIGURES = (
    *(
        "LinewidthHz",
        "NAALinewidthHz",
        "WaterLinewidthHz",
        "SNR",
        "CreatineSNR",
        "DriftHz",
        "MeanOffsetHz",
        "RejectedShare",
    ),
    *("FitErrorPercent", "LipidOverNAA", "SubtractionArtefact", "ResidualPercent", "EditOrderMargin"),
)
WIDE_MEASURES = (
    "ratio_tcr",
    "area_ratio_cr",
    "water_scaled",
    "molal",
    "alpha_corrected",
    "ratio_tcr_harmonised",
    "molal_harmonised",
)
OWN_COLUMNS = {
    *ENTITY_COLUMNS.values(),
    *GROUP_COLUMNS,
    *METABOLITE_COLUMNS,
    *TIMECOURSE_COLUMNS,
    *QUALITY_FIGURES,
    *TISSUES,
    *("scan", "scheme", "messages", "region", "sequence", "scanner_vendor", "value"),
}
OUTLIER_SD = 3.5
SAME_SETTING = 1.08  # echo times or fields within this factor belong to one sequence


@dataclass
class Study:
    """`long` and `timecourse` carry the columns that identify and describe each row's scan."""

    scans: pd.DataFrame
    long: pd.DataFrame
    timecourse: pd.DataFrame
    identity: list[str]
    traits: list[str]

    def usable(self) -> pd.DataFrame:
        """The rows of scans that did not fail, without macromolecule and lipid terms or values from doubtful water."""
        rows = self.long[(self.long.status != "fail") & ~self.long.metabolite.str.match("MM|Mac|Lip|H2O")].copy()
        by_water = [name for name in rows if name.startswith((*WATER_COLUMNS, "alpha_group"))]
        rows.loc[rows.scan.isin(self.doubtful_water()), by_water] = np.nan
        return rows

    def doubtful_water(self) -> list[str]:
        """The scans that have water, but vouch for no value from it although some ratios are sound."""
        by_scan = [self.long.scan]
        has_water = self.long.water_reliable.notna().groupby(by_scan).any()
        sound, vouched = (self.long[name].eq(True).groupby(by_scan).any() for name in ("reliable", "water_reliable"))
        return list(has_water.index[has_water & sound & ~vouched])


def build_study(stored: list[StoredScan], traits: list[Traits]) -> Study:
    """`traits` holds each scan's entries in participants.tsv and sessions.tsv."""
    traits = [
        {(f"participant_{key}" if key in OWN_COLUMNS else key): value for key, value in one.items()} for one in traits
    ]
    trait_names = list(dict.fromkeys(key for one in traits for key in one))
    scans = pd.DataFrame([_scan_row(scan) | own for scan, own in zip(stored, traits, strict=True)], dtype=object)
    scans[[*QUALITY_FIGURES, *TISSUES]] = scans[[*QUALITY_FIGURES, *TISSUES]].astype(float)
    scans["region"], scans["sequence"] = _regions(stored), _sequences(stored)
    scans["series"] = [
        sequence and ", ".join(filter(None, (region, sequence)))
        for region, sequence in zip(scans.region.fillna(""), scans.sequence.fillna(""), strict=True)
    ]
    identity = [column for column in ENTITY_COLUMNS.values() if scans[column].notna().any()]
    carried = scans[
        [
            "scan",
            *ENTITY_COLUMNS.values(),
            "series",
            "region",
            "sequence",
            "status",
            "scanner_vendor",
            *TISSUES,
            *trait_names,
        ]
    ]

    def stack(rows: list[dict], columns: dict) -> pd.DataFrame:
        return carried.merge(
            pd.DataFrame(rows, columns=["scan", *columns]).astype({"scan": object, "metabolite": object}),
            on="scan",
        )

    long = stack([row | {"scan": scan.stem} for scan in stored for row in scan.rows], METABOLITE_COLUMNS)
    timecourse = stack([row | {"scan": scan.stem} for scan in stored for row in scan.timecourse], TIMECOURSE_COLUMNS)
    long["alpha_group_normalised"] = _group_normalised(long, scans, stored)
    return Study(scans, long, timecourse, identity, trait_names)


def _scan_row(scan: StoredScan) -> dict:
    record = scan.record
    return {
        "scan": scan.stem,
        **scan.entities,
        "status": record["Status"],
        "scheme": record.get("Scheme"),
        "scanner_vendor": record.get("Acquisition", {}).get("Vendor") or "unknown",
        **{name: record.get(name) for name in QUALITY_FIGURES},
        **{name: (record.get("TissueFractions") or {}).get(name) for name in TISSUES},
        "messages": ", ".join(dict.fromkeys(m["Code"] for m in record["Messages"] if m.get("Level") != "info")),
    }


def _regions(stored: list[StoredScan]) -> list[str]:
    """The `voi` entity; else the sidecar's description, where that differs between scans."""
    described = [
        str(scan.record.get("Acquisition", {}).get("BodyPartDetails") or "").strip().lower() for scan in stored
    ]
    telling = len({text for scan, text in zip(stored, described, strict=True) if text and not scan.entities["voi"]}) > 1
    return [scan.entities["voi"] or (text if telling else "") for scan, text in zip(stored, described, strict=True)]


def _clusters(values: list[float]) -> dict[float, float]:
    """Each value's nearest common neighbour, so that TE 68 and 69 ms are one sequence, and 68 and 80 are two."""
    groups: list[list[float]] = []
    for value in sorted(values):
        if not groups or value > SAME_SETTING * groups[-1][0]:
            groups.append([])
        groups[-1].append(value)
    return {value: group[len(group) // 2] for group in groups for value in group}


def _sequences(stored: list[StoredScan]) -> list[str]:
    acquisitions = [scan.record["Acquisition"] for scan in stored if scan.rows]
    echo, field = (_clusters([one[key] for one in acquisitions]) for key in ("EchoTime", "FieldStrength"))

    def name(scan: StoredScan) -> str:
        own = scan.record["Acquisition"]
        labels = [f"{key}-{scan.entities[key]}" for key in ("acq", "rec", "echo", "inv") if scan.entities[key]]
        sequence = f"{scan.record['SchemeName']} {own['Localisation'] or 'PRESS'}"
        return ", ".join(
            [
                *labels,
                sequence,
                f"TE {1e3 * echo[own['EchoTime']]:.0f} ms",
                f"{field[own['FieldStrength']]:.2g} T",
            ]
        )

    return [name(scan) if scan.rows else "" for scan in stored]


def _group_normalised(long: pd.DataFrame, scans: pd.DataFrame, stored: list[StoredScan]) -> pd.Series:
    """Harris 2015: the α-corrected value in a voxel of the series' mean composition."""
    means = scans[scans.status != "fail"].groupby("series")[["GM", "WM"]].mean()
    grey, white = (long.series.map(means[name]).astype(float) for name in ("GM", "WM"))
    constants = {
        s.stem: ConstantSet(s.record["Acquisition"]["FieldStrength"], Constants(**s.record["Settings"]["constants"]))
        for s in stored
        if s.rows
    }
    alpha = [constants[stem].alpha(name) for stem, name in zip(long.scan, long.metabolite, strict=True)]
    return long.alpha_corrected.astype(float) * (grey + np.array(alpha) * white) / (grey + white)


def flag_outliers(long: pd.DataFrame, site: str | None) -> pd.Series:
    """By the median absolute deviation, within a site if it has enough scans."""
    keys = [long.series, long.model, long.metabolite]
    ratios = long.ratio_tcr.astype(float)

    def scores(by: list[pd.Series]) -> pd.Series:
        deviation = (ratios - ratios.groupby(by).transform("median")).abs()
        spread = 1.4826 * deviation.groupby(by).transform("median")
        return (deviation / spread.where(spread > 0)).where(ratios.groupby(by).transform("count") >= 8)

    found = scores([*keys, long[site].fillna("")]).fillna(scores(keys)) if site else scores(keys)
    return found > OUTLIER_SD


def wide_table(study: Study) -> pd.DataFrame:
    measures = [name for name in WIDE_MEASURES if name in study.long]
    wide = study.long.pivot(index="scan", columns=["metabolite", "model"], values=measures).dropna(axis=1, how="all")
    wide.columns = [f"{metabolite}_{model}_{measure}" for measure, metabolite, model in wide.columns]
    return (
        study.scans[["scan", *study.identity, "series", "status", *study.traits]]
        .merge(wide.reset_index(), on="scan")
        .drop(columns="scan")
    )


def features(rows: pd.DataFrame, *keys: str) -> Iterator[tuple[dict[str, str], pd.DataFrame]]:
    """Each measure of each metabolite, as rows with a `value` column, and the labels that name it."""
    for labels, own in rows.groupby([*keys, "model", "metabolite"], sort=False):
        water = "molal" if own.molal.notna().any() else "water_scaled"
        for measure in ("ratio_tcr", "area_ratio_cr", water):
            valued = own.assign(value=own[measure].astype(float)).dropna(subset="value")
            if valued.value.nunique() > 1:
                yield (
                    dict(zip((*keys, "model", "metabolite", "measure"), (*labels, measure), strict=True)),
                    valued,
                )


def none_for_missing(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).where(table.notna(), None)


def as_covariate(values: pd.Series) -> pd.Series:
    """Numbers if the column holds several; else categories. A column that is mostly numbers must be all numbers."""
    cells = [{str(values.name): None if pd.isna(value) else value} for value in values]
    try:
        numbers = pd.Series(
            column_numbers(cells, str(values.name), "participants.tsv"), values.index, float, values.name
        )
    except InputError:
        if values.dropna().str.fullmatch(r"[-+]?[\d.,]+").mean() > 0.5:
            raise
        return values
    return numbers if numbers.nunique() > 3 and values.name != "group" else values
