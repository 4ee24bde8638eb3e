"""The group report's charts. A site has one colour in all of them, and every dot leads to its scan's report."""

import contextlib
from dataclasses import dataclass
from urllib.parse import quote

import numpy as np
import pandas as pd
from markupsafe import Markup

from bids_mrs.group.levels import natural_order
from bids_mrs.io.study import StoredScan
from bids_mrs.messages import InputError
from bids_mrs.report import words
from bids_mrs.report.spectra import EDITED_VIEWS_PPM
from bids_mrs.report.svg import GREY, INK, Series, Span, chart, colour_of, spectrum_chart
from bids_mrs.spectrum import Array, broadened_spectrum

SPECTRUM_PPM = np.linspace(0.6, 4.2, 600)
BROADENING_HZ = 2.0  # at 3 T
JITTER, BAR = 0.25, 0.35  # half widths, of a category's
NO_LABEL = "n/a"
TILE = (320, 240)


def address_of(stem: str) -> str:
    return f"{quote(stem.split('_')[0])}.html#{quote(stem)}"


@dataclass(frozen=True)
class Charts:
    """`site` and `group` are the study's columns, if it has them. `sites` are all of the study's, in order."""

    site: str | None
    group: str | None
    sites: list[str]
    sessions: list[str]

    def _sites_of(self, rows: pd.DataFrame) -> pd.Series:
        return _labels(rows, self.site)

    def _colour(self, site: str) -> str:
        return colour_of(self.sites.index(site) if site in self.sites else len(self.sites))

    def _dots(self, rows: pd.DataFrame, x: Array, column: str, with_legend: bool) -> list[Series]:
        sites, series = self._sites_of(rows), []
        for site in natural_order(sites):
            own = (sites == site).to_numpy()
            links = [(stem, address_of(stem)) for stem in rows.scan[own]]
            values, ringed = rows[column].to_numpy(float)[own], rows.outlier.to_numpy(bool)[own]
            label = site if self.site and with_legend else ""
            series.append(Series(x[own], values, self._colour(site), label, links=links, ringed=ringed))
        return series

    def strips(
        self,
        rows: pd.DataFrame,
        column: str,
        label: str,
        across: str | None,
        y_span: Span | None = None,
        size: tuple[int, int] = TILE,
    ) -> Markup:
        """A dot for each scan, and a bar at each category's median. `rows` has an `outlier` column."""
        categories = _labels(rows, across)
        names = natural_order(categories)
        x = categories.map(names.index).to_numpy(float) + np.random.default_rng(0).uniform(-JITTER, JITTER, len(rows))
        medians = rows[column].astype(float).groupby(categories).median()
        bars = [Series(np.array([-BAR, BAR]) + at, np.full(2, medians[name]), INK) for at, name in enumerate(names)]
        series = bars + self._dots(rows, x, column, with_legend=across != self.site)
        return chart(series, across or "", label, size, y_span, names)

    def courses(self, rows: pd.DataFrame, column: str, label: str, size: tuple[int, int] = TILE) -> Markup:
        """A line for each participant through their sessions and a heavy one for the mean; groups side by side."""
        rows = rows.dropna(subset=[column, "session_id"]).astype({column: float})
        sessions = [name for name in dict.fromkeys([*self.sessions, *rows.session_id]) if name in set(rows.session_id)]
        groups = _labels(rows, self.group)
        if groups.groupby(rows.participant_id).nunique().max() > 1:  # a crossover
            groups = _labels(rows, None)
        names = natural_order(groups)
        rows = rows.assign(place=groups.map(names.index) * len(sessions) + rows.session_id.map(sessions.index))
        series = []
        for by, colour, style in ((rows.participant_id, GREY, "line faint"), (groups, INK, "line heavy")):
            for _, own in rows.groupby([by, "place"])[column].mean().groupby(level=0):
                series.append(
                    Series(own.index.get_level_values("place").to_numpy(float), own.to_numpy(), colour, style=style)
                )
        series += self._dots(rows, rows.place.to_numpy(float), column, with_legend=True)
        x_label = f"Session; from the left: {', '.join(names)}" if len(names) > 1 else "Session"
        return chart(series, x_label, label, size, None, [name.removeprefix("ses-") for name in sessions] * len(names))

    def mean_spectra(self, key: str, scans: pd.DataFrame, stored: list[StoredScan]) -> Markup | None:
        series = []
        for site, own in scans.groupby(self._sites_of(scans)):
            if spectra := [found for index in own.index if (found := _spectrum(stored[index], key)) is not None]:
                mean, spread, colour = np.mean(spectra, axis=0), np.std(spectra, axis=0), self._colour(str(site))
                series.append(Series(SPECTRUM_PPM, mean - spread, colour, style="band", upper=mean + spread))
                series.append(Series(SPECTRUM_PPM, mean, colour, str(site) if self.site else ""))
        return spectrum_chart(series, (520, 300), words.combination(key), EDITED_VIEWS_PPM.get(key)) if series else None


def _labels(rows: pd.DataFrame, column: str | None) -> pd.Series:
    return rows[column].fillna(NO_LABEL).astype(str) if column else pd.Series("all", rows.index)


def _spectrum(scan: StoredScan, key: str) -> Array | None:
    with contextlib.suppress(InputError):  # a damaged spectrum costs the picture one curve
        if found := scan.spectrum(key):
            fine, spectrum = broadened_spectrum(*found, BROADENING_HZ * found[1].width_scale, fill=2)
            values = np.interp(SPECTRUM_PPM, fine.ppm, spectrum.real)
            return values - np.median(values)
    return None
