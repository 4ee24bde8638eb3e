"""Harmonising a study's tables, one series at a time."""

import numpy as np
import pandas as pd

from bids_mrs.group.combat import check_design, combat, covariate_matrix, variance_shares
from bids_mrs.group.levels import as_covariate
from bids_mrs.group.tables import Study
from bids_mrs.messages import InputError, Level, Message
from bids_mrs.records.fields import meanings
from bids_mrs.records.group_rows import LABELS, Variance

MEASURES = ("ratio_tcr", "molal", "water_scaled")


def harmonise(study: Study, site: str, covariates: list[str]) -> list[Message]:
    """Add the harmonised columns to `study.long`. They stay n/a for unusable values, and wherever ComBat refuses."""
    long, messages = study.long, []
    for measure in MEASURES:
        long[f"{measure}_harmonised"] = np.nan
    usable = study.usable(with_background=True)
    for series, scans in study.scans[study.scans.status.isin(("pass", "warn"))].groupby("series"):
        known = scans.dropna(subset=[site, *covariates]).set_index("scan")
        if len(known) < len(scans):
            text = (
                f"{series}: {len(scans) - len(known)} scans lack {' or '.join([site, *covariates])}, "
                "and were not harmonised."
            )
            messages.append(Message("harmonisation-incomplete", text))
        try:
            design = pd.DataFrame({name: as_covariate(known[name]) for name in covariates}, index=known.index)
            check_design(known[site], known.participant_id, design)
        except InputError as error:
            level: Level = "info" if known[site].nunique() == 1 else "warn"
            messages.append(
                Message("harmonisation-refused", f"{series} was not harmonised: {str(error).rstrip('.')}.", level)
            )
            continue
        matrix = covariate_matrix(design).to_numpy(float)
        for _, rows in usable[usable.scan.isin(known.index)].groupby("model"):
            for measure in MEASURES:
                table = rows.pivot(index="scan", columns="metabolite", values=measure).reindex(known.index)
                adjusted = combat(table.to_numpy(float), known[site].to_numpy(str), matrix)
                places = table.index.get_indexer(rows.scan), table.columns.get_indexer(rows.metabolite)
                long.loc[rows.index, f"{measure}_harmonised"] = adjusted[places]
    return messages


def variance_table(study: Study, site: str) -> pd.DataFrame:
    """Where the variance between participants lies, before and after."""
    found = []
    for labels, rows in study.usable().groupby(["series", "model", "metabolite"], sort=False):
        columns = [f"{measure}{ending}" for measure in MEASURES for ending in ("", "_harmonised")]
        means = (
            rows.astype(dict.fromkeys(columns, float))
            .groupby(["scanner_vendor", site, "participant_id"])[columns]
            .mean()
            .reset_index()
        )
        for column in columns:
            own = means.dropna(subset=column)
            if own[column].nunique() > 1 and own[site].nunique() > 1:
                by_site = own.groupby(site)[column].mean()
                shares = variance_shares(own[column], own.scanner_vendor, own[site])
                stage = "harmonised" if column.endswith("_harmonised") else "raw"
                cv = 100 * by_site.std() / by_site.mean()
                found.append(
                    (
                        *labels,
                        column.removesuffix("_harmonised"),
                        stage,
                        shares["vendor"],
                        shares["site"],
                        shares["participant"],
                        cv,
                    )
                )
    return pd.DataFrame(found, columns=[*LABELS, *meanings(Variance)])
