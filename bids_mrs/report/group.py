"""The group report."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from bids_mrs.editing import scheme_named
from bids_mrs.group.tables import Study, none_for_missing
from bids_mrs.io.study import StoredScan
from bids_mrs.messages import InputError, Message
from bids_mrs.report.methods import checklist, methods_paragraph
from bids_mrs.report.pages import render
from bids_mrs.report.pictures import overlap_image
from bids_mrs.report.svg import INK, Series, chart, colour_of
from bids_mrs.spectrum import Array, broadened_spectrum

SPECTRUM_PPM = np.linspace(0.6, 4.2, 600)
QUALITY_COLUMNS = {
    "LinewidthHz": "Width (Hz)",
    "SNR": "SNR",
    "DriftHz": "Drift (Hz)",
    "RejectedShare": "Rejected",
    "FitErrorPercent": "Fit error (%)",
    "LipidOverNAA": "Lipid",
    "GM": "GM",
}
ALSO_SHOWN = ("Glx", "tNAA", "tCho", "Ins")


def group_report(
    study: Study,
    stored: list[StoredScan],
    tables: dict[str, pd.DataFrame],
    voxels: dict[str, Array],
    design: dict[str, Any],
    messages: list[Message],
) -> str:
    site = design["SiteColumn"]
    sections = [
        _series_section(str(name), scans, study, stored, tables, voxels, design)
        for name, scans in study.scans[study.scans.status != "error"].groupby("series")
    ]
    labels = [column for column in (site, design["GroupColumn"]) if column]
    scans = none_for_missing(study.scans)
    return render(
        "group.html",
        title="Group report",
        counts=study.scans.status.value_counts().to_dict(),
        participants=study.scans.participant_id.nunique(),
        messages=messages,
        sections=sections,
        labels=labels,
        figures=QUALITY_COLUMNS,
        scans=scans.to_dict("records"),
        regions=_as_table(tables["statistics"][tables["statistics"].contrast.astype(str).str.contains("region")]),
    )


def _as_table(frame: pd.DataFrame, without: tuple[str, ...] = ()) -> tuple[list[str], list[list[Any]]] | None:
    frame = frame.drop(columns=list(without)).dropna(axis=1, how="all")
    return (list(frame.columns), none_for_missing(frame).to_numpy().tolist()) if len(frame) else None


def _series_section(
    name: str,
    scans: pd.DataFrame,
    study: Study,
    stored: list[StoredScan],
    tables: dict[str, pd.DataFrame],
    voxels: dict[str, Array],
    design: dict[str, Any],
) -> dict[str, Any]:
    site, group = design["SiteColumn"], design["GroupColumn"]
    kept = scans[scans.status != "fail"]
    records = [stored[index].record for index in (kept if len(kept) else scans).index]
    scheme = scheme_named(records[0]["SchemeName"])
    rows = study.usable().query("series == @name")
    model = "lcm" if (rows.model == "lcm").any() else "peaks"
    rows = rows[rows.model == model]
    shown = [metabolite for metabolite in (*scheme.targets, *ALSO_SHOWN) if (rows.metabolite == metabolite).any()]

    def own(key: str) -> Any:
        table = tables.get(key, pd.DataFrame(columns=["series"]))
        table = table[table.series == name]
        if "metabolite" in table:
            return _as_table(table[table.metabolite.isin(shown) & (table.model == model)], ("series", "model"))
        return _as_table(table, ("series",))

    tests = tables["statistics"].query("series == @name and model == @model")
    harmonised = bool(site) and rows.ratio_tcr_harmonised.notna().any()
    return {
        "name": name,
        "model": model,
        "count": len(kept),
        "spectra": [(key, found) for key in scheme.combinations if (found := _mean_spectra(key, kept, stored, site))],
        "distributions": [(m, _strips(rows[rows.metabolite == m], "ratio_tcr", group or site, site)) for m in shown],
        "harmonisation": _before_and_after(rows[rows.metabolite == shown[0]], site, group)
        if harmonised and shown
        else [],
        "overlap": _overlap([voxels[stem] for stem in kept.scan if stem in voxels]),
        "tables": {key: own(key) for key in ("summary", "variance", "statistics", "protocol")},
        "methods": methods_paragraph(records) + _group_methods(harmonised, design, tests),
        "checklist": checklist(records, len(scans) - len(kept)),
    }


def _mean_spectra(key: str, scans: pd.DataFrame, stored: list[StoredScan], site: str | None) -> Markup | None:
    series = []
    sites = scans[site].fillna("no site") if site else pd.Series("mean", scans.index)
    for number, (label, own) in enumerate(scans.groupby(sites)):
        spectra = []
        for index in own.index:
            with contextlib.suppress(InputError):  # a damaged spectrum costs the picture one curve
                if found := stored[index].spectrum(key):
                    fine, spectrum = broadened_spectrum(found[0], found[1], 2 * found[1].width_scale, fill=2)
                    values = np.interp(SPECTRUM_PPM, fine.ppm, spectrum.real)
                    spectra.append(values - np.median(values))
        if spectra:
            mean, spread = np.mean(spectra, axis=0), np.std(spectra, axis=0)
            series.append(Series(SPECTRUM_PPM, mean - spread, colour_of(number), style="band", upper=mean + spread))
            series.append(Series(SPECTRUM_PPM, mean, colour_of(number), str(label)))
    if not series:
        return None
    top = 1.1 * max(float(one.upper.max()) for one in series if one.upper is not None)
    return chart(series, "ppm", None, (520, 300), None if key == "sum" else (-0.9 * top, top))


def _strips(
    rows: pd.DataFrame,
    column: str,
    across: str | None,
    colour: str | None,
    y_range: tuple[float, float] | None = None,
) -> Markup:
    """A dot for each scan, and a bar at each category's median."""
    categories, hues = (rows[by].fillna("n/a") if by else pd.Series("all", rows.index) for by in (across, colour))
    names = sorted(categories.unique())
    x = categories.map(names.index).to_numpy(float) + np.random.default_rng(0).uniform(-0.25, 0.25, len(rows))
    values = rows[column].to_numpy(float)
    series = [
        Series(x[own], values[own], colour_of(number), hue if colour and colour != across else "", "dots")
        for number, hue in enumerate(sorted(hues.unique()))
        for own in [(hues == hue).to_numpy()]
    ]
    medians = rows[column].astype(float).groupby(categories).median()
    series += [Series(np.array([-0.35, 0.35]) + at, np.full(2, medians[name]), INK) for at, name in enumerate(names)]
    return chart(series, across or "", column, (380, 260), y_range, names)


def _before_and_after(rows: pd.DataFrame, site: str, group: str | None) -> list[tuple[str, Markup]]:
    charts = []
    for measure in ("ratio_tcr", "molal" if rows.molal_harmonised.notna().any() else "water_scaled"):
        if rows[f"{measure}_harmonised"].notna().any():
            both = rows[[measure, f"{measure}_harmonised"]].to_numpy(float)
            span = (0.97 * np.nanmin(both), 1.03 * np.nanmax(both))
            for label, column in (("raw", measure), ("harmonised", f"{measure}_harmonised")):
                charts.append((f"{rows.metabolite.iloc[0]}, {label}", _strips(rows, column, site, group, span)))
    return charts


def _overlap(voxels: list[Array]) -> tuple[str, int] | None:
    if not voxels:
        return None
    from bids_mrs.anatomy.atlas import template

    return overlap_image(template()[0], voxels), len(voxels)


def _group_methods(harmonised: bool, design: dict[str, Any], tests: pd.DataFrame) -> str:
    text = (
        " Scans that failed quality control were excluded, as were values in doubt for a cause other than their size."
    )
    if harmonised:
        keeping = f", preserving the effects of {', '.join(design['Covariates'])}" if design["Covariates"] else ""
        text += f" Values were harmonised over sites with ComBat (Johnson 2007, Fortin 2018){keeping}."
    for formula in tests.formula[tests.test == "model"].value_counts().index[:1]:
        fixed, is_mixed = formula.removesuffix(" + (1 | participant)"), formula.endswith("participant)")
        text += f" Each measure was fitted by a linear model with the fixed effects {fixed}"
        text += (
            " and a random intercept for each participant, by REML, with standard errors after Kenward and Roger 1997 "
            "and degrees of freedom after Satterthwaite 1946."
            if is_mixed
            else "."
        )
    if len(tests):
        text += (
            " Tests were two-sided, on unharmonised values, "
            "and corrected over metabolites for the false discovery rate (Benjamini 1995)."
        )
    return text
