"""The aligners that `--alignment` chooses among."""

from collections.abc import Callable

import numpy as np

from bids_mrs.preprocess.align.blockwise import align_by_creatine, align_by_spectrum
from bids_mrs.preprocess.align.likelihood import align_by_likelihood
from bids_mrs.preprocess.align.offsets import Offsets, Transients
from bids_mrs.preprocess.align.registration import align_by_registration


def leave_unaligned(transients: Transients) -> Offsets:
    """Only a reversed condition is turned back."""
    return Offsets(np.zeros(len(transients.fids)), transients.polarity_rad())


ALIGNERS: dict[str, Callable[[Transients], Offsets]] = {
    "likelihood": align_by_likelihood,
    "registration": align_by_registration,
    "spectral": align_by_spectrum,
    "creatine": align_by_creatine,
    "none": leave_unaligned,
}
