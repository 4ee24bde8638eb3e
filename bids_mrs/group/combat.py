"""ComBat harmonisation over sites (Johnson 2007, Fortin 2018), and the variance that sites explain."""

import numpy as np
import pandas as pd

from bids_mrs.messages import InputError
from bids_mrs.spectrum import Array

FEWEST_PER_SITE = 3
MOST_CONFOUNDING = 0.8  # the share of a covariate's variance that site may explain
FEWEST_TO_POOL = 4
LEAST_FOR_LOGARITHM = 0.2  # of the median; values nearer 0 would dominate as logarithms


def covariate_matrix(covariates: pd.DataFrame) -> pd.DataFrame:
    """Numeric columns as they are, and an indicator for each further level of the others."""
    if covariates.shape[1] == 0:
        return covariates
    matrix = pd.get_dummies(covariates, prefix_sep=" = ", drop_first=True, dtype=float)
    return matrix.loc[:, matrix.nunique() > 1]


def check_design(sites: pd.Series, participants: pd.Series, covariates: pd.DataFrame) -> None:
    """Raise with the reason, if site effects cannot be told from real ones."""
    sizes = participants.groupby(sites).nunique()
    if len(sizes) < 2:
        raise InputError("there is only one site")
    if sizes.min() < FEWEST_PER_SITE:
        raise InputError(
            f"site {sizes.idxmin()} is too small: it has {sizes.min()} usable participants, "
            f"and {FEWEST_PER_SITE} are needed"
        )
    for name in covariates:
        column = covariates[[name]]
        matrix = column if column[name].dtype == float else pd.get_dummies(column, dtype=float)
        matrix = matrix.loc[:, matrix.nunique() > 1]
        if (1 - (matrix - matrix.groupby(sites).transform("mean")).var() / matrix.var() > MOST_CONFOUNDING).any():
            raise InputError(f"site is confounded with {name}, so removing site effects would remove its effect too")
    design = np.hstack([pd.get_dummies(sites, dtype=float), covariate_matrix(covariates)])
    if np.linalg.matrix_rank(design) < design.shape[1] or len(design) < design.shape[1] + 2:
        raise InputError("site and the covariates are confounded, or too many for so few scans")


def combat(values: Array, sites: Array, covariates: Array) -> Array:
    """Harmonise [scan, feature], keeping the covariates' effects. A feature that a site mostly lacks comes back as nan.

    Scanners scale signals, so features that are well above zero are treated as logarithms.
    """
    member = sites[:, None] == np.unique(sites)
    design = np.hstack([member, covariates]).astype(float)
    present = np.isfinite(values)
    result = np.full(values.shape, np.nan)
    usable = (member.T.astype(int) @ present >= FEWEST_PER_SITE).all(axis=0)
    lowest, highest = (
        np.where(present, values, np.inf).min(axis=0),
        np.where(present, values, -np.inf).max(axis=0),
    )
    result[:, lowest == highest] = values[:, lowest == highest]
    chosen = np.flatnonzero(usable & (lowest < highest) & (present.sum(axis=0) > design.shape[1] + 1))
    if not len(chosen):
        return result
    logged = lowest[chosen] > LEAST_FOR_LOGARITHM * np.nanmedian(values[:, chosen], axis=0).clip(0)
    data = values[:, chosen].copy()
    data[:, logged] = np.log(data[:, logged])

    expected, scale = np.zeros(data.shape), np.zeros(len(chosen))
    for index, (column, kept) in enumerate(zip(data.T, present[:, chosen].T, strict=True)):
        effects = np.linalg.lstsq(design[kept], column[kept], rcond=None)[0]
        expected[:, index] = (
            member[kept].mean(axis=0) @ effects[: member.shape[1]] + covariates @ effects[member.shape[1] :]
        )
        scale[index] = max(
            np.sqrt(np.sum((column - design @ effects)[kept] ** 2) / (kept.sum() - design.shape[1])), 1e-12
        )
    standard = (data - expected) / scale
    for site in member.T:
        shift, variance = _site_effects(standard[site])
        standard[site] = (standard[site] - shift) / np.sqrt(variance)
    data = standard * scale + expected
    data[:, logged] = np.exp(data[:, logged])
    result[:, chosen] = data
    return result


def _site_effects(standard: Array) -> tuple[Array, Array]:
    """One site's shift and variance in each feature. Variances are drawn together by empirical Bayes.

    Shifts are not: a site can change GABA+ and leave the rest alone, and pooling would leave part of that in.
    """
    count = np.isfinite(standard).sum(axis=0)
    shift, variance = np.nanmean(standard, axis=0), np.maximum(np.nanvar(standard, axis=0, ddof=1), 1e-6)
    if len(shift) < FEWEST_TO_POOL:
        return shift, variance
    shape = 2 + variance.mean() ** 2 / max(variance.var(ddof=1), 1e-12)
    return shift, (variance.mean() * (shape - 1) + variance * (count - 1) / 2) / ((count - 1) / 2 + shape - 1)


def variance_shares(values: pd.Series, vendors: pd.Series, sites: pd.Series) -> dict[str, float]:
    """Percentages of variance from vendor, site within vendor, and participant, by nested ANOVA.

    With one site for each vendor the two cannot be told apart, and it all counts as site.
    """
    cells = values.groupby([vendors, sites])
    sizes, count = cells.size(), len(values)
    vendor_sizes = sizes.groupby(level=0).sum()
    if len(sizes) == len(vendor_sizes) > 1:
        return variance_shares(values, pd.Series("", values.index), sites) | {"vendor": np.nan}
    if len(sizes) < 2 or count <= len(sizes):
        return dict.fromkeys(("vendor", "site", "participant"), np.nan)
    cell_means, vendor_means = cells.transform("mean"), values.groupby(vendors).transform("mean")
    within = ((values - cell_means) ** 2).sum() / (count - len(sizes))
    nested = ((sizes**2).groupby(level=0).sum() / vendor_sizes).sum()
    site = max(
        (((cell_means - vendor_means) ** 2).sum() - (len(sizes) - len(vendor_sizes)) * within) / (count - nested),
        0.0,
    )
    vendor = 0.0
    if len(vendor_sizes) > 1:
        excess = (
            ((vendor_means - values.mean()) ** 2).sum()
            - (len(vendor_sizes) - 1) * within
            - (nested - (sizes**2).sum() / count) * site
        )
        vendor = max(excess / (count - (vendor_sizes**2).sum() / count), 0.0)
    total = (vendor + site + within) or np.nan
    return {"vendor": 100 * vendor / total, "site": 100 * site / total, "participant": 100 * within / total}
