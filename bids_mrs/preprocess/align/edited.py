"""Where editing makes two conditions differ, so that their alignment must not rely on those places."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from bids_mrs.editing import Scheme
from bids_mrs.simulate.spins import TYPICAL_BRAIN
from bids_mrs.spectrum import Array, Axes, Basis, hadamard_matrix, to_spectrum

NARROW_LINE_HZ = 4.5  # at 3 T
LINE_SPACING_PPM = 0.025
# What a lobe at each site changes: from ppm, to ppm, and by what share of the tallest peak.
EDITED_REGIONS = {
    "gaba": ((1.7, 2.2, 1.0), (2.2, 2.6, 0.2), (2.93, 3.09, 0.1), (3.66, 3.84, 0.1)),
    "mm": ((1.7, 2.1, 0.2), (2.93, 3.09, 0.03)),
    "gsh": ((2.3, 2.85, 0.2), (2.87, 3.03, 0.1), (3.65, 3.85, 0.03), (3.85, 4.1, 0.1)),
    "lac": ((1.8, 2.3, 0.01), (2.3, 2.9, 0.2), (3.15, 3.3, 0.003), (3.45, 4.1, 0.5)),
}
# For any other scheme, simulation tells. Real pulses, amounts and shifts differ from it: by this factor, and this far.
SIMULATED_BAND_PPM = (1.7, 4.1)
SIMULATED_MARGIN = 3.0
SIMULATED_REACH_PPM = 0.03
MOST_OF_A_TARGET = 5.0  # mmol/kg, of one that a typical brain lacks


def narrow_decay(axes: Axes) -> Array:
    return np.exp(-np.pi * NARROW_LINE_HZ * axes.width_scale * axes.time_s)


def edited_places(scheme: Scheme, simulated: Basis | None) -> tuple[Array, ...]:
    """For each condition but the last, against the last: [(ppm, share of the tallest peak), line]."""
    sites = scheme.sites
    listed = [listed_places(own ^ sites[-1]) for own in sites[:-1]]
    if simulated is None:
        return tuple(listed)
    axes = simulated.axes
    amounts = np.array(
        [TYPICAL_BRAIN.get(name, MOST_OF_A_TARGET * (name in scheme.targets)) for name in simulated.names]
    )
    combinations = to_spectrum(amounts @ np.array(list(simulated.signals.values())) * narrow_decay(axes))
    spectra = hadamard_matrix(scheme)[: len(combinations)].T @ combinations
    reach = 1 + 2 * round(SIMULATED_REACH_PPM / abs(axes.ppm[1] - axes.ppm[0]))
    # The real part has no long tails, which would cover the places that editing spares.
    changes = maximum_filter1d(np.abs((spectra[:-1] - spectra[-1]).real), reach) / np.abs(spectra[-1]).max()
    ppm = np.arange(*SIMULATED_BAND_PPM, LINE_SPACING_PPM)
    found = [np.array([ppm, SIMULATED_MARGIN * np.interp(ppm, axes.ppm, change)]) for change in changes]
    return tuple(np.hstack(pair) for pair in zip(listed, found, strict=True))


def listed_places(sites: frozenset[str]) -> Array:
    regions = [region for site in sorted(sites) for region in EDITED_REGIONS[site]]
    lines = [(ppm, share) for low, high, share in regions for ppm in np.arange(low, high, LINE_SPACING_PPM)]
    return np.array(lines).reshape(-1, 2).T
