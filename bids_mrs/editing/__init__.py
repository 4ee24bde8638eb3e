"""Editing schemes, as data: conditions, the lobes of their pulses, and Hadamard signs."""

from bids_mrs.editing.claims import Claim, EditMetadata, absolute_lobes, from_lobes, interpret, parse_order
from bids_mrs.editing.published import (
    ALL_SCHEMES,
    HERCULES,
    HERMES,
    MEGA_GABA,
    MEGA_GABA_MM,
    MEGA_GSH,
    MEGA_LAC,
    SCHEME_CHOICES,
    SCHEMES,
    UNEDITED,
    scheme_named,
    schemes_named,
)
from bids_mrs.editing.scheme import EDITED_SPINS_PPM, Lobes, Scheme, parse_lobes

__all__ = [
    "ALL_SCHEMES",
    "EDITED_SPINS_PPM",
    "HERCULES",
    "HERMES",
    "MEGA_GABA",
    "MEGA_GABA_MM",
    "MEGA_GSH",
    "MEGA_LAC",
    "SCHEMES",
    "SCHEME_CHOICES",
    "UNEDITED",
    "Claim",
    "EditMetadata",
    "Lobes",
    "Scheme",
    "absolute_lobes",
    "from_lobes",
    "interpret",
    "parse_lobes",
    "parse_order",
    "scheme_named",
    "schemes_named",
]
