"""The group report: first the edited targets, then each series in detail, then the quality of every scan."""

import re
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from markupsafe import Markup

from bids_mrs.editing import scheme_named
from bids_mrs.group.design import Design
from bids_mrs.group.levels import natural_order
from bids_mrs.group.model import MODEL
from bids_mrs.group.tables import Study, flag_far, none_for_missing, water_measures
from bids_mrs.io.study import StoredScan
from bids_mrs.messages import Message
from bids_mrs.records.fields import used_in
from bids_mrs.records.group_rows import HEADINGS
from bids_mrs.records.quality import BY_SITE, Figures, parameter_in_words
from bids_mrs.report import words
from bids_mrs.report.group_charts import TILE, Charts, address_of
from bids_mrs.report.group_methods import group_methods
from bids_mrs.report.methods import checklist, methods_paragraph
from bids_mrs.report.pages import render
from bids_mrs.report.pictures import overlap_image
from bids_mrs.report.svg import interval_chart, span_of, standalone
from bids_mrs.spectrum import Array

PLOTTED_FIGURES = (*used_in(Figures, BY_SITE), "GM")
ALSO_SHOWN = ("Glx", "tNAA", "tCho", "Ins")
MOST_FIRST_ROWS = 12  # what a first screen holds

Table = tuple[list[str], list[list[Any]]]
Captioned = list[tuple[str, Markup]]


@dataclass
class Section:
    """One series. `effects` and `means` are those of its edited targets; `figures` are by the heading above them."""

    name: str
    title: str
    model: str
    count: int
    effects: list[dict[str, Any]]
    means: list[dict[str, Any]]
    first_figure: tuple[str, Markup] | None
    figures: dict[str, Captioned]
    methods: str
    checklist: list[tuple[str, str, str]]
    overlap: tuple[str, int] | None = None
    tables: dict[str, Table | None] = field(default_factory=dict)


def group_report(
    study: Study,
    stored: list[StoredScan],
    tables: dict[str, pd.DataFrame],
    voxels: dict[str, Array],
    design: Design,
    messages: list[Message],
    excluded: dict[str, str],
) -> tuple[str, dict[str, str]]:
    """The page, and its figures as SVG files by name. `excluded` holds the user's reason for each scan left out."""
    sites = natural_order(study.scans[design.site].dropna()) if design.site else ["all"]
    charts = Charts(design.site, design.groups, sites, design.sessions)
    sections = []
    for name, scans in study.scans[study.scans.status != "error"].groupby("series"):
        sections.append(_section(str(name), scans, study, stored, tables, design, charts, len(excluded)))
        sections[-1].overlap = _overlap([voxels[stem] for stem in scans.scan[scans.status != "fail"] if stem in voxels])
    sections.sort(key=lambda section: -section.count)
    effects = [effect for section in sections for effect in section.effects]
    statistics = tables["statistics"]
    page = render(
        "group.html",
        title="Group report",
        counts=study.scans.status.value_counts().to_dict(),
        participants=study.scans.participant_id.nunique(),
        messages=messages,
        sections=sections,
        effects=effects[:MOST_FIRST_ROWS],
        more_effects=len(effects) > MOST_FIRST_ROWS,
        reach=max((abs(one[end]) for one in effects[:MOST_FIRST_ROWS] for end in ("low", "high")), default=0) or 1,
        means=[mean for section in sections for mean in section.means][:MOST_FIRST_ROWS],
        excluded=excluded,
        left_out=_as_table(tables["exclusions"], ("participant_id",)),
        address_of=address_of,
        labels=[column for column in (design.site, design.groups) if column],
        figures={name: HEADINGS[name] for name in PLOTTED_FIGURES},
        scans=none_for_missing(study.scans).to_dict("records"),
        regions=_as_table(statistics[statistics.contrast.astype(str).str.contains("region")]),
    )
    return page, _figure_files(sections)


def _figure_files(sections: list[Section]) -> dict[str, str]:
    return {
        "_".join(["group", *map(_slug, (section.name, heading.split(",")[0], caption))]) + ".svg": standalone(figure)
        for section in sections
        for heading, figures in section.figures.items()
        for caption, figure in figures
    }


def _slug(text: str) -> str:
    return "-".join(re.findall(r"[a-z0-9]+", text.lower().replace("+", "plus")))[:70]


def _as_table(frame: pd.DataFrame, without: tuple[str, ...] = ()) -> Table | None:
    frame = frame.drop(columns=list(without)).dropna(axis=1, how="all")
    for column, in_words in (("measure", lambda name: HEADINGS.get(name, name)), ("parameter", parameter_in_words)):
        frame = frame.assign(**{column: frame[column].map(in_words)}) if column in frame else frame
    headings = [HEADINGS.get(name, name.capitalize()) for name in frame.columns]
    return (headings, none_for_missing(frame).to_numpy().tolist()) if len(frame) else None


def _section(
    name: str,
    scans: pd.DataFrame,
    study: Study,
    stored: list[StoredScan],
    tables: dict[str, pd.DataFrame],
    design: Design,
    charts: Charts,
    excluded: int,
) -> Section:
    kept = scans[scans.status != "fail"]
    records = [stored[index].record for index in (kept if len(kept) else scans).index]
    scheme = scheme_named(records[0]["SchemeName"])
    title = words.series(name, scheme.name)
    rows = study.usable().query("series == @name")
    model = "lcm" if (rows.model == "lcm").any() else "peaks"
    rows = rows[rows.model == model]
    shown = [one for one in dict.fromkeys([*scheme.targets, *ALSO_SHOWN]) if (rows.metabolite == one).any()]
    targets = [one for one in shown if one in scheme.targets] or shown[:2]
    measures = [*water_measures(rows)[:1], "ratio_tcr"]

    def own(key: str) -> pd.DataFrame:
        """This series' rows of a table, with the targets first."""
        table = tables.get(key, pd.DataFrame(columns=["series"]))
        table = table[table.series == name].drop(columns="series")
        if "metabolite" not in table:
            return table
        table = table[table.metabolite.isin(shown) & (table.model == model)].drop(columns="model")
        return table.sort_values("metabolite", key=lambda names: names.map(shown.index), kind="stable")

    tests, harmonised = own("statistics"), bool(design.site) and rows.ratio_tcr_harmonised.notna().any()
    effects = _effects(tests[tests.measure.isin([*measures, "change_percent"])], design, title)
    means = own("summary").query("metabolite in @targets and measure in @measures")
    pairs = [(target, measure) for target in targets for measure in measures]
    pairs += [(other, measures[0]) for other in shown if other not in targets]
    figures = {
        "Effects, with 95% intervals": _forest(effects),
        "Distributions": _of_each(rows, pairs, charts, in_time=False),
        "Courses over sessions": _of_each(rows, pairs, charts, in_time=True) if _has_courses(rows) else [],
        "Mean spectra, ± SD, per unit of creatine": [
            (words.combination(key), found)
            for key in sorted(scheme.combinations, key=lambda key: key == "sum")
            if (found := charts.mean_spectra(key, kept, stored))
        ],
        "Quality by site" if design.site else "Quality": _quality(scans, charts),
        "Harmonisation": _before_and_after(rows[rows.metabolite == shown[0]], charts) if harmonised and shown else [],
    }
    return Section(
        name,
        title,
        words.MODELS[model],
        len(kept),
        [effect for effect in effects if effect["metabolite"] in targets],
        means.assign(series=title, measure=means.measure.map(HEADINGS)).to_dict("records"),
        next(iter(_of_each(rows, pairs[:2], charts, _has_courses(rows), (360, 300))), None),
        figures,
        methods_paragraph(records) + group_methods(harmonised, design, tests, excluded),
        checklist(records, len(scans) - len(kept)),
        tables={key: _as_table(own(key)) for key in ("statistics", "summary", "variance", "protocol")},
    )


def _effects(tests: pd.DataFrame, design: Design, series: str) -> list[dict[str, Any]]:
    """The model's contrasts in percent of the mean, less those of site and of covariates that nobody asked about."""
    nuisance = {design.site} | (set(design.covariates) - {design.group} if design.formula is None else set())
    tests = tests[(tests.test == MODEL) & ~tests.term.isin(nuisance - {"session"}) & (tests.estimate != 0)]
    per_unit = tests.percent / tests.estimate
    tests = tests.assign(low=tests.ci_low * per_unit, high=tests.ci_high * per_unit, series=series)
    tests = tests.assign(measure=tests.measure.map(HEADINGS), contrast=tests.contrast.map(words.contrast))
    return tests.dropna(subset=["low", "high"]).to_dict("records")


def _forest(effects: list[dict[str, Any]]) -> Captioned:
    by_measure: dict[str, list[tuple[str, float, float, float]]] = {}
    for one in effects:
        row = f"{one['metabolite']}, {one['contrast']}", one["percent"], one["low"], one["high"]
        by_measure.setdefault(one["measure"], []).append(row)
    return [(measure, interval_chart(rows, "Effect (% of the mean)", 580)) for measure, rows in by_measure.items()]


def _has_courses(rows: pd.DataFrame) -> bool:
    return bool((rows.groupby("participant_id").session_id.nunique() > 1).any())


def _of_each(
    rows: pd.DataFrame, pairs: list[tuple[str, str]], charts: Charts, in_time: bool, size: tuple[int, int] = TILE
) -> Captioned:
    """A chart for each (metabolite, measure) that has values."""
    figures = []
    for metabolite, measure in pairs:
        own, label = rows[rows.metabolite == metabolite].dropna(subset=measure), HEADINGS[measure]
        if len(own) and (not in_time or _has_courses(own)):
            own = own.assign(outlier=flag_far(own[measure], [own.series], own[charts.site] if charts.site else None))
            across = charts.group or charts.site
            drawn = (
                charts.courses(own, measure, label, size)
                if in_time
                else charts.strips(own, measure, label, across, size=size)
            )
            figures.append((f"{metabolite}: {label[0].lower()}{label[1:]}", drawn))
    return figures


def _quality(scans: pd.DataFrame, charts: Charts) -> Captioned:
    figures = []
    for figure in PLOTTED_FIGURES:
        if len(own := scans.dropna(subset=figure)):
            far = flag_far(own[figure], [own.series], own[charts.site] if charts.site else None)
            figures.append(
                (HEADINGS[figure], charts.strips(own.assign(outlier=far), figure, HEADINGS[figure], charts.site))
            )
    return figures


def _before_and_after(rows: pd.DataFrame, charts: Charts) -> Captioned:
    figures = []
    for measure in ("ratio_tcr", "molal" if rows.molal_harmonised.notna().any() else "water_scaled"):
        if rows[f"{measure}_harmonised"].notna().any():
            span = span_of([rows[[measure, f"{measure}_harmonised"]].to_numpy(float)], 0.06)
            for stage, column in (("raw", measure), ("harmonised", f"{measure}_harmonised")):
                caption = f"{rows.metabolite.iloc[0]}: {HEADINGS[measure]}, {stage}"
                figures.append((caption, charts.strips(rows, column, HEADINGS[measure], charts.site, span)))
    return figures


def _overlap(voxels: list[Array]) -> tuple[str, int] | None:
    if not voxels:
        return None
    from bids_mrs.anatomy.atlas import template

    return overlap_image(template()[0], voxels), len(voxels)
