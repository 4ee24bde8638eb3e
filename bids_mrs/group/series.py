"""Which scans form one series, and so may be pooled."""

import pandas as pd

from bids_mrs.io.study import StoredScan
from bids_mrs.messages import InputError, Message
from bids_mrs.settings import Settings

SAME_SETTING = 1.08  # echo times or fields within this factor belong to one sequence
FREE_TEXT = ("BodyPartDetails", "acq")
OF_REGION, OF_SEQUENCE = ("voi", "BodyPartDetails"), ("acq", "rec", "echo", "inv")
SEQUENCE = "sequence"


def name_series(scans: pd.DataFrame, stored: list[StoredScan], settings: Settings) -> list[Message]:
    """Add the columns `region`, `sequence` and `series`. Scans in error get none."""
    described = [str(scan.record.get("Acquisition", {}).get("BodyPartDetails") or "").strip() for scan in stored]
    known = scans.assign(BodyPartDetails=described, sequence=None).astype(object).fillna("")
    known["BodyPartDetails"] = known.BodyPartDetails.str.lower().where(known.voi == "", "")
    processed, messages = [bool(scan.rows) for scan in stored], []
    keys = [_key(name, known) for name in settings.series_by or () if name.lower() != "none"]
    if settings.series_by is None:
        keys = [*OF_REGION, *OF_SEQUENCE, SEQUENCE]
    labels = pd.DataFrame({key: _merged(known[key], settings) for key in keys if key != SEQUENCE}, known.index)
    for key in FREE_TEXT if settings.series_by is None else ():
        own = labels[key][processed]
        is_telling = (own.groupby(scans.participant_id).nunique() > 1).any()
        if not is_telling and (own.nunique() > 1 or key in OF_REGION):
            labels[key] = ""
        if not is_telling and len(different := sorted(set(own) - {""})) > 1:
            text = (
                f"{key} is variously {', '.join(different[:6])}. No participant has two of these, so they count as one "
                f"series. If they are different regions or sequences, give --series-by {key}."
            )
            messages.append(Message("series-pooled", text))

    def joined(names: list[str], with_keys: bool) -> list[list[str]]:
        rows = labels[names].to_dict("records") if names else [{}] * len(labels)
        return [[f"{key}-{value}" if with_keys else value for key, value in row.items() if value] for row in rows]

    regions = joined([key for key in labels if key in OF_REGION], with_keys=False)
    others = joined([key for key in labels if key not in OF_REGION], with_keys=True)
    sequences = _sequences(stored, in_full=SEQUENCE in keys)
    scans["region"] = [", ".join(parts) for parts in regions]
    scans["sequence"] = [own and ", ".join([*parts, own]) for parts, own in zip(others, sequences, strict=True)]
    scans["series"] = [own and ", ".join([*parts, own]) for parts, own in zip(regions, scans.sequence, strict=True)]
    return messages


def _key(name: str, known: pd.DataFrame) -> str:
    if found := [column for column in known if column.lower() == name.lower()]:
        return found[0]
    raise InputError(
        f"--series-by: '{name}' is unknown. Give none, {SEQUENCE}, {', '.join(OF_REGION + OF_SEQUENCE)}, "
        "or a column of participants.tsv or sessions.tsv."
    )


def _merged(labels: pd.Series, settings: Settings) -> pd.Series:
    """Labels that differ only in case take the commonest spelling; `same_series` joins others."""
    labels = labels.astype(str)
    usual = {label.lower(): label for label in reversed(labels.value_counts().index)}
    for entry in settings.same_series:
        first, *others = entry.split("=")
        usual |= dict.fromkeys(map(str.lower, others), usual.get(first.lower(), first))
    return labels.str.lower().map(usual)


def _clusters(values: list[float]) -> dict[float, float]:
    """Each value's nearest common neighbour, so that TE 68 and 69 ms are one sequence, and 68 and 80 are two."""
    groups: list[list[float]] = []
    for value in sorted(values):
        if not groups or value > SAME_SETTING * groups[-1][0]:
            groups.append([])
        groups[-1].append(value)
    return {value: group[len(group) // 2] for group in groups for value in group}


def _sequences(stored: list[StoredScan], in_full: bool) -> list[str]:
    """Different editing schemes are never one series."""
    acquisitions = [scan.record["Acquisition"] for scan in stored if scan.rows]
    echo, field = (_clusters([one[key] for one in acquisitions]) for key in ("EchoTime", "FieldStrength"))

    def name(scan: StoredScan) -> str:
        own, scheme = scan.record["Acquisition"], scan.record["SchemeName"]
        timing = f"TE {1e3 * echo[own['EchoTime']]:.0f} ms, {field[own['FieldStrength']]:.2g} T"
        return f"{scheme} {own['Localisation'] or 'PRESS'}, {timing}" if in_full else scheme

    return [name(scan) if scan.rows else "" for scan in stored]
