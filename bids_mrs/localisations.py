"""Localisation sequences, as data. Adding one is an entry here."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Localisation:
    """
    Attributes
    ----------
    pattern : vendors' and authors' names for it, in lower case
    shortest_echo_s : less than its pulses and crushers take, even on a preclinical scanner
    axes : the slice that each refocusing pulse selects. PRESS and STEAM have timings of their own
    """

    pattern: str
    shortest_echo_s: float = 0.0
    axes: tuple[int, ...] = ()
    is_adiabatic: bool = False


# The first pattern that fits a name counts.
LOCALISATIONS = {
    "sLASER": Localisation(r"(?<![a-z]v)s.?laser|semi.?laser|probe-sl|svs_sl", 0.012, (0, 0, 1, 1), is_adiabatic=True),
    "LASER": Localisation(r"laser", 0.012, (0, 0, 1, 1, 2, 2), is_adiabatic=True),  # Garwood 2001
    "SPECIAL": Localisation(r"special", 0.0, (0,)),  # Mlynárik 2006
    "STEAM": Localisation(r"steam|svs_st(?![a-z])|probe-s"),
    "PRESS": Localisation(r"(?<!sup)(?<!com)(?<!ex)(?<!de)press|svs_se(?![a-z])|probe-p|svs_ed", 0.005),
}


def localisation_in(sequence_name: str) -> str | None:
    return next((name for name, one in LOCALISATIONS.items() if re.search(one.pattern, sequence_name.lower())), None)
