"""Other people's names for metabolites."""

import re
from collections import Counter
from functools import cache

from bids_mrs.fit.components import is_macromolecule
from bids_mrs.fit.estimates import SUMS
from bids_mrs.simulate.spins import spin_table

SPELLINGS = {
    "2HG": "bhg hg 2hydroxyglutarate twohg",
    "Ace": "ac act acetate",
    "Ala": "alanine",
    "Asc": "ascorbate vitc",
    "Asp": "aspartate",
    "bHB": "bhb betahydroxybutyrate",
    "Cho": "ch choline",
    "Cr": "cre creatine",
    "EtOH": "eth ethanol",
    "GABA": "gammaaminobutyricacid",
    "Glc": "glucose",
    "Gln": "glutamine",
    "Glu": "glutamate",
    "Gly": "glyc glycine",
    "GPC": "glycerophosphocholine glycerophosphorylcholine",
    "GSH": "glutathione",
    "H2O": "water",
    "Ins": "mi mins myo myoins myoinositol inositol",
    "Lac": "lactate",
    "NAA": "nacetylaspartate",
    "NAAG": "nacetylaspartylglutamate",
    "PCh": "pc pcho phosphocholine phosphorylcholine",
    "PCr": "phosphocreatine",
    "PE": "peth pea phosphoethanolamine phosphorylethanolamine",
    "Scy": "si sins scyllo scylloinositol",
    "Ser": "serine",
    "Tau": "taurine",
    "GABA+": "gabaplus",
}
# Words that make a signal a part of its molecule, or something else, and not a version of it.
NOT_A_VERSION = re.compile(r"ch[23]?|singlet|acetyl|aspartyl|alpha|beta|plus|mm\d*|39\d*")


@cache
def _by_spelling() -> dict[str, str]:
    names = {name.lower(): name for name in (*spin_table(), *SUMS)}
    return names | {spelling: name for name, spellings in SPELLINGS.items() for spelling in spellings.split()}


def known_name(name: str) -> str | None:
    """Whatever its case and punctuation."""
    return _by_spelling().get(re.sub(r"[^a-z0-9+]", "", name.lower()))


def with_qualifiers_dropped(names: list[str]) -> dict[str, str]:
    """`GABA_govind` and `sim-Glu68` name one molecule each, unless another signal of the basis claims it too."""

    def molecule(name: str) -> str:
        words = re.split(r"[^a-z0-9+]+", name.lower())
        found = {known for word in words if (known := known_name(word) or known_name(re.sub(r"\d\d+$", "", word)))}
        is_other = is_macromolecule(name) or name.startswith("-") or name.lower() in ("cr39", "cr391")
        is_version = len(found) == 1 and not is_other and not any(map(NOT_A_VERSION.fullmatch, words))
        return found.pop() if is_version else name

    meant = {name: molecule(name) for name in names}
    claims = Counter(meant.values())
    return {name: one if claims[one] == 1 else name for name, one in meant.items()}
