"""A study's design: which columns are its site, groups and covariates, and the model that they make."""

from dataclasses import dataclass, field

import pandas as pd

from bids_mrs.group.formula import Term, parse_formula, with_lower_terms, without_repeats
from bids_mrs.group.inference import FEWEST
from bids_mrs.group.levels import as_covariate, natural_order, session_order
from bids_mrs.group.tables import Study
from bids_mrs.messages import InputError, Message
from bids_mrs.quantify.constants import TISSUES
from bids_mrs.records.quality import QUALITY_FIGURES
from bids_mrs.settings import Settings

SESSION = "session_id"
USUAL_COVARIATES = ("age", "sex")
LEAST_KNOWN_SHARE = 0.8  # a usual covariate that more participants lack is left out, rather than they


@dataclass
class Design:
    """
    Attributes
    ----------
    covariates : those that harmonisation keeps, which include the group
    formula : the user's terms, if any
    predictors : each scan's value of every column that a model may use, as numbers or labels
    levels : each column of labels in order, the reference first
    sessions_in_time : whether the sessions' order is one in time
    """

    site: str | None
    group: str | None
    covariates: list[str]
    formula: list[Term] | None
    predictors: pd.DataFrame
    levels: dict[str, list[str]]
    sessions: list[str]
    sessions_in_time: bool = True
    messages: list[Message] = field(default_factory=list)

    @property
    def groups(self) -> str | None:
        """The group column, unless it is a score."""
        return self.group if self.group in self.levels else None

    def varies_within(self, name: str, scans: pd.DataFrame) -> bool:
        return bool(scans.groupby("participant_id")[name].nunique().max() > 1)

    def terms(self, scans: pd.DataFrame, factor: str) -> list[Term]:
        """The model for these rows of `predictors`, in which `factor` is repeated: sessions, runs or regions."""
        if self.formula is not None:
            terms = self.formula + [(factor,)] * (factor != SESSION)
        elif self.group and not self.varies_within(self.group, scans):
            terms = with_lower_terms((self.group, factor))
        else:
            # In a crossover the interaction would be the order of treatments, which only compares participants.
            terms = [(name,) for name in (self.group, factor) if name]
        others = [] if self.formula is not None else self.covariates
        terms = without_repeats([*terms, *((name,) for name in (*others, self.site) if name)])
        return [term for term in terms if all(scans[name].nunique() > 1 for name in term)]


def rare_levels(rows: pd.DataFrame, factor: str) -> list[str]:
    """Sessions or runs that too few participants have to be compared, as long as two others remain."""
    counts = rows.groupby(factor).participant_id.nunique()
    return list(counts.index[counts < FEWEST]) if (counts >= FEWEST).sum() > 1 else []


def find_design(study: Study, settings: Settings) -> Design:
    """Columns are as named, else as usually called."""
    scans, messages = study.scans, []

    def find(name: str, among: list[str]) -> str | None:
        spellings = (name.lower(), f"participant_{name.lower()}")
        return next((column for column in among if column.lower() in spellings), None)

    def named(name: str) -> str:
        own = {"session": SESSION, "group": settings.group_column or "group"}.get(name.lower(), name)
        usable = [*study.traits, SESSION, "run", "task", "time", *TISSUES, *QUALITY_FIGURES]
        if (found := find(name, study.traits) or find(own, usable)) is None or scans[found].isna().all():
            raise InputError(
                f"participants.tsv and sessions.tsv have no column '{name}' with values. They have: "
                f"{', '.join(study.traits) or 'none'}. A formula may also use session, run, task, time, GM, WM and CSF."
            )
        return found

    def column(given: str | None, usual: str) -> str | None:
        found = named(given) if given else find(usual, study.traits)
        return found if found and scans[found].notna().any() else None

    site, group = column(settings.site_column, "site"), column(settings.group_column, "group")
    if settings.covariates is None:
        covariates = [group] if group else []
        for name in filter(None, (column(None, usual) for usual in USUAL_COVARIATES)):
            known = scans[name].notna().groupby(scans.participant_id).any().mean()
            covariates += [name] * bool(known >= LEAST_KNOWN_SHARE)
            text = f"{name} is known for only {100 * known:.0f}% of participants, and is in no model. See --covariates."
            messages += [Message("covariate-sparse", text)] * bool(known < LEAST_KNOWN_SHARE)
    else:
        covariates = [named(name) for name in settings.covariates if name.lower() != "none"]
    covariates = [name for name in dict.fromkeys(covariates) if name != site]
    formula, categories = parse_formula(settings.formula, named) if settings.formula else (None, set())

    factors = ["participant_id", SESSION, "run", "task", "region", *filter(None, [site]), *categories]
    used = [*filter(None, [group]), *covariates, *(name for term in formula or () for name in term), "time"]
    predictors = pd.DataFrame(
        {name: as_covariate(scans[name], name == group) for name in used if name not in factors}
        | {name: scans[name].where(scans[name] != "") for name in factors}
    ).set_index(scans.scan)
    sessions, in_time = session_order(scans)
    for name in covariates if settings.covariates is None else ():
        if name != group and predictors[name].dtype == float:
            # Age that grows from session to session would take the sessions' own effect.
            predictors[name] = predictors.groupby("participant_id")[name].transform("min")
    labelled = [name for name in predictors.columns.drop("participant_id") if predictors[name].dtype != float]
    levels = {name: natural_order(predictors[name]) for name in labelled} | {SESSION: sessions}
    for entry in settings.reference_level:
        name, _, value = entry.partition("=")
        own = name if name in ("region", "run", "task") else named(name)
        levels[own] = _with_reference(levels.get(own, []), own, value)
    for name in [group] if group and group not in levels else ():
        messages.append(Message("group-is-score", f"{name} is a score, and was regressed on.", "info"))
    for name in labelled:
        for label in {"NA", "NULL"} & {str(level).upper() for level in levels[name]}:
            text = f"In {name}, '{label.lower()}' counts as a label. If it means a missing value, write n/a."
            messages.append(Message("label-like-missing", text, "info"))
    return Design(site, group, covariates, formula, predictors, levels, sessions, in_time, messages)


def _with_reference(levels: list[str], column: str, value: str) -> list[str]:
    wanted = [level for level in levels if value.strip() in (level, level.removeprefix("ses-"))]
    if not wanted:
        raise InputError(
            f"--reference-level takes COLUMN=VALUE, and {column} has no level '{value}' in the model. "
            f"It has: {', '.join(levels) or 'none'}."
        )
    return wanted + [level for level in levels if level not in wanted]
