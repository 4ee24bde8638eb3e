"""Testing an assumed localisation against the data.

Coupled signals evolve quite differently in PRESS, sLASER and STEAM, so the wrong basis can put glutamate off by 40%.
"""

from collections.abc import Callable

import numpy as np

from bids_mrs.editing import UNEDITED
from bids_mrs.fit.lcm import fit_lcm
from bids_mrs.localisations import LOCALISATIONS
from bids_mrs.messages import InputError, Message
from bids_mrs.pipeline.bases import Modelling
from bids_mrs.settings import Settings
from bids_mrs.spectrum import Acquisition, Spectra

ASSUMED, RIVALS = "PRESS", ("sLASER", "STEAM")
# Another localisation must lower the misfit's χ² by this much, and by this share of what noise does not explain.
DECISIVE_CHI_SQUARED = 25.0
DECISIVE_SHARE = 0.15


def checked_localisation(
    acquisition: Acquisition,
    spectra: Spectra,
    settings: Settings,
    modelling_for: Callable[[Settings], Modelling],
    width_hz: float,
) -> tuple[str | None, list[Message]]:
    """The localisation that an unedited scan fits decisively better than the assumed one, if there is one."""
    if spectra.scheme is not UNEDITED or acquisition.localisation or settings.localisation or settings.basis:
        return None, []

    def misfit(name: str) -> tuple[float, int]:
        if acquisition.require_echo_time_s() < LOCALISATIONS[name].shortest_echo_s:
            return np.inf, 0
        try:
            modelling = modelling_for(settings.model_copy(update={"localisation": name, "lcm_model": "default"}))
        except InputError:
            return np.inf, 0
        return fit_lcm(spectra, modelling.basis, modelling.model, width_hz).chi_squared

    misfits = {name: misfit(name) for name in (ASSUMED, *RIVALS)}
    best = min(misfits, key=lambda name: misfits[name][0])
    lowest, count = misfits[best]
    gain = misfits[ASSUMED][0] - lowest
    if not gain > max(DECISIVE_CHI_SQUARED, DECISIVE_SHARE * (lowest - count)):
        return None, []
    text = (
        f"The metadata do not give the localisation. The data fit {best} clearly better than {ASSUMED}, so {best} "
        "was used. Confirm it with PulseSequenceType in the sidecar, or with --localisation."
    )
    return best, [Message("localisation-from-data", text)]
