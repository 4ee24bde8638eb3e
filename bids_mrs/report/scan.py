"""The figures and the table of one scan."""

import numpy as np
from markupsafe import Markup

from bids_mrs.anatomy.tissue import TissueMaps
from bids_mrs.anatomy.volume import Volume
from bids_mrs.fit.estimates import Curves, Fit
from bids_mrs.preprocess.pipeline import Preprocessed
from bids_mrs.records.rows import Row, WindowRow
from bids_mrs.report.pages import render
from bids_mrs.report.pictures import TRANSIENT_BAND_PPM, transient_image, voxel_overlay
from bids_mrs.report.svg import BLUE, GREY, INK, RED, Series, chart, colour_of
from bids_mrs.spectrum import Array

TABLE_COLUMNS = (
    "ratio_tcr",
    "ratio_tcr_se",
    "crlb_percent",
    "fit_error_percent",
    "area_ratio_cr",
    "water_scaled",
    "molal",
    "molal_se",
    "reliable",
    "water_reliable",
)
HEADLINE = ("GABA+", "GABA", "GSH", "Lac", "Glx", "Glu", "Gln", "tNAA", "tCho", "tCr", "Ins")
MOST_COMPONENTS = 14


def scan_figures(
    prepared: Preprocessed,
    fits: dict[str, Fit],
    rows: list[Row],
    timecourse: list[WindowRow],
    t1w: Volume | None,
    maps: TissueMaps | None,
    voxel: Array | None,
) -> str:
    background = t1w or (maps and maps["GM"])
    axes, conditions = prepared.spectra.axes, prepared.layout.conditions
    several = len(conditions) > len(prepared.layout.scheme.conditions)
    stages = {"Before alignment": prepared.unaligned, "After alignment": prepared.aligned} if several else {}
    curves = fits["lcm"].curves if "lcm" in fits else []
    rows = sorted(rows, key=lambda r: (r["model"], (*HEADLINE, r["metabolite"]).index(r["metabolite"])))
    return render(
        "scan.html",
        overlay=voxel_overlay(background, maps, voxel) if background and voxel is not None else None,
        has_maps=bool(maps),
        transients={title: transient_image(fids, axes, conditions) for title, fids in stages.items()},
        band=TRANSIENT_BAND_PPM,
        conditions=prepared.layout.scheme.conditions,
        drift=_drift_charts(prepared) if several else [],
        combinations=[(one.title, fit_chart(one, (640, 380)), _component_chart(one)) for one in curves],
        peaks=[(one.title, fit_chart(one, (380, 250))) for one in fits["peaks"].curves],
        timecourse=_timecourse_charts(timecourse),
        columns=[name for name in TABLE_COLUMNS if any(np.isfinite(np.array(row.get(name), float)) for row in rows)],
        rows=rows,
    )


def _drift_charts(prepared: Preprocessed) -> list[Markup]:
    charts = []
    for label, values in (
        ("Frequency (Hz)", prepared.frequency_hz),
        ("Phase (°)", np.degrees(prepared.phase_rad)),
    ):
        values = (values + 90) % 360 - 90 if label.startswith("Phase") else values
        series = [
            Series(prepared.places[own] + 1, values[own], colour_of(index), name, "dots")
            for index, name in enumerate(prepared.layout.scheme.conditions)
            for own in [prepared.layout.conditions == index]
        ]
        if (rejected := prepared.weights == 0).any():
            series.append(Series(prepared.places[rejected] + 1, values[rejected], INK, "rejected", "crosses"))
        charts.append(chart(series, "Transient", label, (520, 220)))
    return charts


def _visible_range(curves: Curves) -> tuple[float, float]:
    """In a difference, NAA is cut off so that the edited signals can be seen."""
    low, high = float(curves.data.min()), float(curves.data.max())
    return (max(low, -1.2 * high) if curves.title.startswith("diff") and high > 0 else low), high


def fit_chart(curves: Curves, size: tuple[int, int]) -> Markup:
    low, high = _visible_range(curves)
    residual = curves.data - curves.model
    lift = high + 0.04 * (high - low) - residual.min()
    series = [
        Series(curves.ppm, curves.data, INK, "data"),
        Series(curves.ppm, curves.model, RED, "fit"),
        Series(curves.ppm, curves.baseline, BLUE, "baseline"),
        Series(curves.ppm, residual + lift, GREY, "residual"),
    ]
    return chart(
        series,
        "ppm",
        None,
        size,
        (min(low, float(curves.baseline.min())) - 0.04 * (high - low), lift + residual.max()),
    )


def _component_chart(curves: Curves) -> Markup:
    low, high = _visible_range(curves)
    gap = 0.22 * (high - low)
    largest = sorted(curves.components.items(), key=lambda item: -np.abs(item[1]).max())[:MOST_COMPONENTS]
    series = [
        Series(curves.ppm, np.clip(part, -2 * gap, 2 * gap) - index * gap, colour_of(index), tag=name)
        for index, (name, part) in enumerate(largest)
    ]
    return chart(series or [Series(curves.ppm, curves.baseline)], "ppm", None, (420, 380))


def _timecourse_charts(rows: list[WindowRow]) -> list[tuple[str, Markup]]:
    """The foremost metabolite, with its 95% interval."""
    name = next((name for name in HEADLINE if any(row["metabolite"] == name for row in rows)), None)
    rows = [row for row in rows if row["metabolite"] == name and row["model"] == rows[0]["model"]]
    charts = []
    for analysis in dict.fromkeys(row["analysis"] for row in rows):
        own = [row for row in rows if row["analysis"] == analysis]
        ratio, error = (np.array([row[key] for row in own]) for key in ("ratio_tcr", "ratio_tcr_se"))
        x = np.arange(len(own)) + (analysis != "events")
        bars = [
            Series(np.full(2, at), mid + np.array([-1.96, 1.96]) * se, GREY)
            for at, mid, se in zip(x, ratio, error, strict=True)
        ]
        categories = [row["window"] for row in own] if analysis == "events" else None
        charts.append(
            (
                analysis,
                chart(
                    [*bars, Series(x, ratio, BLUE, style="dots")],
                    "Window",
                    f"{name} / tCr",
                    (380, 250),
                    None,
                    categories,
                ),
            )
        )
    return charts
