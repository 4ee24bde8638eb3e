"""The parts of the quality record that describe a scan."""

from typing import Any

import numpy as np

from bids_mrs.io.derivatives import FORMAT_VERSION, SOFTWARE
from bids_mrs.messages import Message, status_of
from bids_mrs.pipeline.analysis import Analysis
from bids_mrs.pipeline.tissue import Tissue
from bids_mrs.preprocess.layout.detect import describe
from bids_mrs.records.quality import Record
from bids_mrs.settings import Settings
from bids_mrs.spectrum import Scan


def base_record(messages: list[Message]) -> Record:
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


def _localisation_found(provenance: dict[str, Any]) -> str | None:
    return None if "Localisation" in provenance.get("Assumed", ()) else provenance.get("Localisation")


def description(scan: Scan, scanner: dict[str, str], analysis: Analysis, tissue: Tissue, settings: Settings) -> Record:
    layout, water = analysis.prepared.layout, analysis.prepared.water
    basis = analysis.modelling.basis.provenance if analysis.modelling else {}
    in_template = None
    if tissue.from_template is not None and tissue.voxel is not None:
        in_template = np.linalg.inv(tissue.from_template) @ tissue.voxel
    acquisition = {
        **scanner,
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
