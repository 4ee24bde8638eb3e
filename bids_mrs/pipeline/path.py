"""A scan's whole path, from its transients to its tables. Nothing here reads a scan or writes a file."""

from collections.abc import Iterator
from dataclasses import dataclass

from bids_mrs.checks.inputs import cross_check
from bids_mrs.io.metadata import LoadedScan
from bids_mrs.io.participants import Event
from bids_mrs.messages import Message
from bids_mrs.pipeline.analysis import Analysis, analyse, linewidth_hz
from bids_mrs.pipeline.events import event_effects
from bids_mrs.pipeline.judging import judge, mark_reliability
from bids_mrs.pipeline.record import base_record, description
from bids_mrs.pipeline.references import choose_references
from bids_mrs.pipeline.resampling import bootstrap_errors, timecourse
from bids_mrs.pipeline.tissue import Tissue
from bids_mrs.preprocess.transients import split_echo_times
from bids_mrs.quality.measures import measure
from bids_mrs.quality.repairs import repairs
from bids_mrs.quantify.table import References, table_rows
from bids_mrs.records.quality import Record
from bids_mrs.records.rows import EventRow, Row, WindowRow
from bids_mrs.settings import Settings
from bids_mrs.spectrum import Scan


@dataclass(frozen=True)
class Results:
    scan: Scan
    analysis: Analysis
    references: References
    rows: list[Row]
    timecourse: list[WindowRow]
    effects: list[EventRow]
    record: Record


def process(
    loaded: LoadedScan,
    waters: list[Scan],
    tissue: Tissue,
    events: list[Event],
    chosen: Settings,
    earlier: list[Message],
) -> Iterator[Results]:
    """The results of the scan; before them, those of its short-TE part if it has one."""
    # Hold the header, the sidecar, the water and the data against each other.
    checked = cross_check(loaded.scan, waters)
    for scan, settings, of_parts in _parts(checked.scan, chosen):
        # Combine coils, find the conditions, remove unstable artefacts, align, average, and remove water.
        # Then simulate the basis, remove steady artefacts, and fit the model and the peaks.
        analysis = analyse(scan, checked.waters, settings)
        prepared, fits, own_fit = analysis.prepared, analysis.fits, analysis.own_fit
        # Refer the amplitudes to creatine, NAA and water, with relaxation and tissue.
        references, of_references = choose_references(scan, analysis, tissue, settings)
        models = [model for model in ("lcm", "peaks") if model in settings.models]
        rows = [row for model in models for row in table_rows(fits[model].estimates, references)]
        # Fit parts of the scan, where that is asked for.
        of_bootstrap = bootstrap_errors(rows, analysis, settings)
        over_time, of_time = timecourse(analysis, references, settings, events, scan.acquisition.step_s)
        effects, of_events = event_effects(prepared, own_fit, events, scan.acquisition.step_s, settings)
        # Measure the quality, and say which numbers can be relied on.
        figures = measure(prepared, fits, own_fit, linewidth_hz(fits["peaks"]))
        repaired, of_repairs = repairs(prepared, own_fit)
        messages = judge(scan, checked.waters, analysis, rows, references, figures, tissue, settings)
        messages += [*earlier, *checked.messages, *of_parts, *analysis.messages, *of_repairs, *tissue.messages]
        messages += [*of_references, *of_bootstrap, *of_time, *of_events]
        mark_reliability(rows, messages)
        described = description(scan, loaded.description, analysis, tissue, settings)
        record: Record = {**base_record(messages), **figures, **repaired, **described}
        yield Results(scan, analysis, references, rows, over_time, effects, record)


def _parts(scan: Scan, settings: Settings) -> list[tuple[Scan, Settings, list[Message]]]:
    """An ISTHMUS file holds unedited transients at a short echo time among the edited ones."""
    declared = settings.scheme == "isthmus" or "unedited" in scan.acquisition.editing.named_schemes
    main, short, messages = split_echo_times(scan, declared)
    if short is None:
        return [(main, settings, messages)]
    unedited = settings.model_copy(update={"scheme": "unedited", "edit_lobes": None, "edit_order": None, "basis": None})
    return [(short, unedited, messages), (main, settings, messages)]
