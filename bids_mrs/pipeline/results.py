"""From a scan's fits to its tables and its quality record."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_mrs.checks.concentrations import concentration_doubts
from bids_mrs.checks.identity import check_identity, unmatched_names
from bids_mrs.checks.water import averaged_water_doubts, noise_ratio
from bids_mrs.fit.water import water_amplitude
from bids_mrs.io.derivatives import FORMAT_VERSION, SOFTWARE
from bids_mrs.io.metadata import LoadedScan
from bids_mrs.io.participants import Event, read_calibration
from bids_mrs.messages import WATER, Message, status_of
from bids_mrs.pipeline.analysis import Analysis, linewidth_hz
from bids_mrs.pipeline.events import event_effects
from bids_mrs.pipeline.resampling import bootstrap_errors, timecourse
from bids_mrs.pipeline.tissue import Tissue
from bids_mrs.preprocess.layout.detect import describe
from bids_mrs.quality.measures import measure
from bids_mrs.quality.repairs import repairs
from bids_mrs.quality.verdict import check_limits, check_peak_scale, check_results, is_reliable, is_water_reliable
from bids_mrs.quantify.constants import ConstantSet
from bids_mrs.quantify.table import References, Row, WaterScale, calibration_lines, table_rows
from bids_mrs.quantify.water import Timing
from bids_mrs.settings import Settings
from bids_mrs.spectrum import Acquisition, Scan

WATER_AGREEMENT = 0.15


@dataclass(frozen=True)
class Results:
    rows: list[Row]
    timecourse: list[Row]
    effects: list[Row]
    references: References
    record: dict[str, Any]


def base_record(messages: list[Message]) -> dict[str, Any]:
    """What every quality record starts with, also that of a scan that could not be processed."""
    ordered = sorted(dict.fromkeys(messages), key=lambda m: ("error", "fail", "warn", "info").index(m.level))
    return {
        "Status": status_of(messages),
        "Messages": [message.as_record() for message in ordered],
        "Scheme": None,
        "TissueFractions": None,
        "FormatVersion": FORMAT_VERSION,
        "GeneratedBy": SOFTWARE,
    }


def quantify(
    loaded: LoadedScan,
    waters: list[Scan],
    analysis: Analysis,
    tissue: Tissue,
    events: list[Event],
    settings: Settings,
    earlier: list[Message],
) -> Results:
    scan, prepared = loaded.scan, analysis.prepared
    references, messages = _references(loaded, analysis, tissue, settings)
    models = [model for model in ("lcm", "peaks") if model in settings.models]
    rows = [row for model in models for row in table_rows(analysis.fits[model].estimates, references)]
    errors, bootstrap_messages = bootstrap_errors(analysis, settings)
    over_time, time_messages = timecourse(analysis, references, settings, events, _step_s(scan.acquisition))
    effects, event_messages = event_effects(prepared, analysis.own_fit, events, _step_s(scan.acquisition), settings)

    figures = measure(prepared, analysis.fits, analysis.own_fit, linewidth_hz(analysis.fits["peaks"]))
    scheme_known = prepared.lobes_ppm is not None or settings.scheme not in (None, "mega")
    findings = check_results(
        rows, figures, prepared.layout.scheme, scan.axes, scheme_known, scan.acquisition.require_echo_time_s()
    )
    first = {row["metabolite"]: row for row in reversed(rows)}
    findings += check_identity(first, analysis.own_fit, prepared.is_brainlike, tissue.unusual == "a phantom")
    findings += unmatched_names(list(first), references, settings)
    if references.water and prepared.water:
        used = (water for water in waters if water.acquisition == prepared.water.acquisition)
        water_noise = next((noise_ratio(scan, water) for water in used), None)
        findings += concentration_doubts(first, references.water, tissue.unusual, water_noise)
        widths_hz = figures["WaterLinewidthHz"], figures["LinewidthHz"]
        findings += averaged_water_doubts(prepared.water, prepared.layout.scheme, *widths_hz)
    repaired, repair_messages = repairs(prepared, analysis.own_fit)
    messages = [
        *check_limits(figures, settings.limits, prepared.layout.scheme),
        *findings,
        *check_peak_scale(analysis.fits["peaks"], analysis.own_fit, bool(references.water) and "peaks" in models),
        *earlier,
        *analysis.messages,
        *repair_messages,
        *tissue.messages,
        *messages,
        *bootstrap_messages,
        *time_messages,
        *event_messages,
    ]
    for row in rows:
        row["ratio_tcr_bootstrap_se"] = errors.get((row["model"], row["metabolite"]))
        row["reliable"] = is_reliable(row, messages)
        row["water_reliable"] = is_water_reliable(row, messages)
    record = base_record(messages) | _description(loaded, analysis, tissue, figures | repaired, settings)
    return Results(rows, over_time, effects, references, record)


def _step_s(acquisition: Acquisition) -> float | None:
    """The time between stored transients, each of which may be a scanner's average of several."""
    return acquisition.repetition_time_s and acquisition.repetition_time_s * (acquisition.averages or 1)


def _references(
    loaded: LoadedScan, analysis: Analysis, tissue: Tissue, settings: Settings
) -> tuple[References, list[Message]]:
    lines = calibration_lines(read_calibration(settings.calibration)) if settings.calibration else {}
    water, own = analysis.prepared.water, loaded.scan.acquisition
    scale, messages = None, []
    if water is None:
        messages.append(
            Message("no-water", "There is no water reference, so the water-referenced columns are n/a.", "info")
        )
    elif own.repetition_time_s is None or water.acquisition.repetition_time_s is None:
        text = "RepetitionTime is missing, so the water-referenced columns are n/a. Add it to the sidecar, in seconds."
        messages.append(Message("no-repetition-time", text))
    else:
        amplitudes = {
            "lcm": water_amplitude(water.fid, water.axes),
            "peaks": analysis.fits["peaks"].estimates["H2O"].amplitude,
        }
        constants = ConstantSet(loaded.scan.axes.field_t, settings.constants)
        timing = Timing(own.require_echo_time_s(), own.repetition_time_s)
        water_timing = Timing(water.acquisition.require_echo_time_s(), water.acquisition.repetition_time_s)
        scale = WaterScale(amplitudes, timing, water_timing, tissue.fractions, constants)
        messages += constants.messages(tissue.unusual)
        if abs((ratio := amplitudes["peaks"] / amplitudes["lcm"]) - 1) > WATER_AGREEMENT:
            text = (
                f"Water's fitted peak has {ratio:.2f} times the amplitude at the start of its FID. "
                "Its line is distorted."
            )
            messages.append(Message("water-lineshape", text, doubts=(f"peaks {WATER}",)))
    return References(scale, settings.naa_mmol, lines), messages


def _localisation_found(provenance: dict[str, Any]) -> str | None:
    return None if "Localisation" in provenance.get("Assumed", ()) else provenance.get("Localisation")


def _description(
    loaded: LoadedScan, analysis: Analysis, tissue: Tissue, figures: dict[str, Any], settings: Settings
) -> dict[str, Any]:
    scan, layout, water = loaded.scan, analysis.prepared.layout, analysis.prepared.water
    basis = analysis.modelling.basis.provenance if analysis.modelling else {}
    in_template = None
    if tissue.from_template is not None and tissue.voxel is not None:
        in_template = np.linalg.inv(tissue.from_template) @ tissue.voxel
    acquisition = {
        **loaded.description,
        "Vendor": scan.acquisition.vendor,
        "FieldStrength": round(scan.axes.field_t, 2),
        "SpectrometerFrequency": scan.axes.frequency_mhz,
        "Localisation": settings.localisation or scan.acquisition.localisation or _localisation_found(basis),
        "EchoTime": scan.acquisition.echo_time_s,
        "RepetitionTime": scan.acquisition.repetition_time_s,
        "SpectralWidth": round(1 / scan.axes.dwell_s, 2),
        "Points": scan.axes.points,
        "Transients": len(scan.fids),
        "Coils": scan.fids.shape[1],
        "VoxelSize": None if scan.affine is None else np.linalg.norm(scan.affine[:3, :3], axis=0).round(1),
        "EditingLobesPpm": analysis.prepared.lobes_ppm,
        "EditingPulseMs": scan.acquisition.editing.pulse_ms,
        "WaterEchoTime": water and water.acquisition.echo_time_s,
    }
    return {
        "Scheme": layout.scheme.family,
        "TissueFractions": tissue.fractions,
        **figures,
        "SchemeName": layout.scheme.name,
        "EditOrder": describe(layout),
        "EditOrderSource": layout.source,
        "EditOrderMargin": layout.margin,
        "TissueSource": tissue.source,
        "VoxelInAnatomy": tissue.voxel if tissue.t1w else None,
        "VoxelInTemplate": in_template,
        "Anatomy": tissue.sources[0] if tissue.t1w else None,
        "AdultHuman": not tissue.unusual,
        "Acquisition": acquisition,
        "Steps": [name for name, _ in analysis.prepared.steps],
        "BasisSource": basis.get("Source"),
        "Settings": settings.affecting_results(),
    }
