"""Editing schemes, as data: conditions, the lobes of their pulses, and Hadamard signs."""

import re
from dataclasses import dataclass, field

from bids_mrs.messages import InputError

Lobes = tuple[float, ...]

# Where a lobe must lie, in ppm, to count as aimed at each site. A lobe anywhere else edits nothing.
LOBE_SITES = {"gaba": (1.78, 2.02), "mm": (1.47, 1.6), "gsh": (4.45, 4.7), "lac": (4.0, 4.3)}
WATER_PPM = 4.68
MOST_TRANSIENTS = 100_000


@dataclass(frozen=True)
class Scheme:
    """An editing scheme. `combinations` gives each condition's sign in the sum and in each difference."""

    name: str
    family: str
    conditions: tuple[str, ...]
    lobes_ppm: tuple[Lobes, ...]
    combinations: dict[str, tuple[int, ...]] = field(hash=False)
    pulse_ms: float = 20.0
    # Peak fits: which difference shows each edited target.
    targets: dict[str, str] = field(default_factory=dict, hash=False)

    @property
    def sites(self) -> list[frozenset[str]]:
        return [sites_of(lobes) for lobes in self.lobes_ppm]

    @property
    def sparing_naa(self) -> list[int]:
        return [index for index, sites in enumerate(self.sites) if "gaba" not in sites]

    @property
    def coedits_macromolecules(self) -> bool:
        return "GABA+" in self.targets


def _mega(name: str, on_ppm: float, off: Lobes, target: str, pulse_ms: float) -> Scheme:
    difference = "diff" + target.rstrip("+")
    combinations: dict[str, tuple[int, ...]] = {"sum": (1, 1), difference: (1, -1)}
    return Scheme(name, "MEGA", ("ON", "OFF"), ((on_ppm,), off), combinations, pulse_ms, {target: difference})


def _four_step(name: str, lobes: tuple[Lobes, ...], **targets: str) -> Scheme:
    signs: dict[str, tuple[int, ...]] = {
        "sum": (1, 1, 1, 1),
        "diffGABA": (1, 1, -1, -1),
        "diffGSH": (1, -1, 1, -1),
    }
    targets = {"GABA+": "diffGABA", "GSH": "diffGSH", **targets}
    return Scheme(name, name.upper(), ("A", "B", "C", "D"), lobes, signs, 20.0, targets)


UNEDITED = Scheme("unedited", "unedited", ("OFF",), ((),), {"sum": (1,)})
MEGA_GABA = _mega("mega-gaba", 1.9, (7.5,), "GABA+", 15.0)
MEGA_GABA_MM = _mega("mega-gaba-mm", 1.9, (1.5,), "GABA", 20.0)
MEGA_GSH = _mega("mega-gsh", 4.56, (), "GSH", 20.0)
MEGA_LAC = _mega("mega-lac", 4.1, (), "Lac", 20.0)
HERMES = _four_step("hermes", ((4.56, 1.9), (1.9,), (4.56,), ()))
HERCULES = _four_step("hercules", ((4.58, 1.9), (4.18, 1.9), (4.58,), (4.18,)), Lac="diffGSH")

SCHEMES = {s.name: s for s in (UNEDITED, MEGA_GABA, MEGA_GABA_MM, MEGA_GSH, MEGA_LAC, HERMES, HERCULES)}
SCHEME_CHOICES = (*SCHEMES, "mega", "isthmus")


@dataclass(frozen=True)
class EditMetadata:
    """What a file claims about its editing. Labels are the file's own."""

    lobes_ppm: dict[str, Lobes] = field(default_factory=dict, hash=False)
    order: tuple[str, ...] = ()
    pulse_ms: float | None = None
    bandwidth_hz: float | None = None
    # Schemes that the sequence name, the target or an editing dimension leave open.
    named_schemes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Claim:
    """Edit metadata in our terms: the possible schemes and, if stated, the order and the lobes."""

    schemes: tuple[Scheme, ...] = ()
    order: tuple[str, ...] = ()
    lobes_ppm: tuple[Lobes, ...] | None = None


def sites_of(lobes: Lobes) -> frozenset[str]:
    return frozenset(site for site, (low, high) in LOBE_SITES.items() if any(low <= lobe <= high for lobe in lobes))


def schemes_named(choice: str) -> tuple[Scheme, ...]:
    """The schemes that a value of `--scheme` allows."""
    if choice == "mega":
        return tuple(scheme for scheme in SCHEMES.values() if scheme.family == "MEGA")
    return (HERCULES,) if choice == "isthmus" else (SCHEMES[choice],)


def interpret(metadata: EditMetadata) -> Claim:
    """Name the scheme and the conditions by what their pulses edit, whatever the file calls them."""
    if not any(metadata.lobes_ppm.values()) or _is_fragment(metadata):
        order = tuple(label.upper() for label in metadata.order)
        known = set(order) in ({"ON", "OFF"}, set("ABCD"))
        schemes = tuple(SCHEMES[name] for name in metadata.named_schemes)
        if known and not schemes:
            schemes = tuple(s for s in SCHEMES.values() if set(s.conditions) == set(order))
        return Claim(schemes, order if known else ())
    stated = dict.fromkeys(metadata.order, ()) | metadata.lobes_ppm
    for lobes in (stated, _from_water(stated)) if min(sum(stated.values(), ())) <= 0 else (stated,):
        claims = [claim for scheme in SCHEMES.values() if (claim := _match(scheme, lobes, metadata.order))]
        named = [claim for claim in claims if claim.schemes[0].name in metadata.named_schemes]
        if claims:
            return (named or claims)[0]
    raise InputError(
        f"The lobes in EditPulse ({metadata.lobes_ppm}, in ppm) make no known editing scheme. "
        f"Correct EditPulse, or name the scheme with --scheme ({', '.join(SCHEMES)}).",
        "edit-pulse-unknown",
    )


def _is_fragment(metadata: EditMetadata) -> bool:
    """Whether the lobes name no scheme only because conditions are left out. They then count as not given."""
    for lobes in (metadata.lobes_ppm, absolute_lobes(metadata.lobes_ppm)):
        stated = dict.fromkeys(metadata.order, ()) | lobes
        if any(_match(scheme, stated, metadata.order) for scheme in SCHEMES.values()):
            return False
    given = [sites_of(lobes) for lobes in absolute_lobes(metadata.lobes_ppm).values() if lobes]
    return any(
        len(set(given)) == len(given) < len(scheme.conditions) and set(given) <= set(scheme.sites)
        for scheme in SCHEMES.values()
    )


def _from_water(lobes_ppm: dict[str, Lobes]) -> dict[str, Lobes]:
    return {label: tuple(round(lobe + WATER_PPM, 4) for lobe in lobes) for label, lobes in lobes_ppm.items()}


def absolute_lobes(lobes_ppm: dict[str, Lobes]) -> dict[str, Lobes]:
    """GE gives lobes from water. Those edit nothing as they stand, and the one that edits is at or below 0."""
    every = sum(lobes_ppm.values(), ())
    return _from_water(lobes_ppm) if every and min(every) <= 0 and not sites_of(every) else lobes_ppm


def _match(scheme: Scheme, lobes: dict[str, Lobes], order: tuple[str, ...]) -> Claim | None:
    """Give each label a condition. One condition may go undescribed."""
    idle = set() if scheme is MEGA_GABA_MM else {"mm"}
    found = {label: sites_of(value) - idle for label, value in lobes.items()}
    if scheme is MEGA_GABA and any(sites_of(value) == {"mm"} for value in lobes.values()):
        return None
    condition_of = {label: scheme.sites.index(s) for label, s in found.items() if s in scheme.sites}
    unplaced = [label for label in lobes if label not in condition_of]
    free = sorted(set(range(len(scheme.conditions))) - set(condition_of.values()))
    if scheme is UNEDITED or len(free) > 1 or len(unplaced) > len(free) or any(lobes[u] for u in unplaced):
        return None
    if (scheme is MEGA_GABA_MM and free) or not any(found.values()):
        return None
    condition_of |= dict(zip(unplaced, free, strict=False))
    stated = {index: lobes[label] for label, index in condition_of.items() if label not in unplaced}
    own_lobes = tuple(stated.get(index, default) for index, default in enumerate(scheme.lobes_ppm))
    own_order = tuple(scheme.conditions[condition_of[label]] for label in order)
    return Claim((scheme,), own_order if set(own_order) == set(scheme.conditions) else (), own_lobes)


def parse_order(text: str) -> tuple[str, ...]:
    """Read an order such as `ON,OFF`, `OFF*4,ON*4` or `CBAD`."""
    tokens = re.split(r"[,\s]+", text.upper().strip(", "))
    if len(tokens) == 1 and re.fullmatch("[A-D]+", tokens[0]):
        tokens = list(tokens[0])
    order: list[str] = []
    for token in tokens:
        match = re.fullmatch(r"(ON|OFF|[A-D])(?:\*([0-9]{1,5}))?", token)
        if match is None or len(order) > MOST_TRANSIENTS:
            order = []
            break
        order += [match[1]] * int(match[2] or 1)
    if set(order) not in ({"ON", "OFF"}, set("ABCD")):
        raise InputError(
            f"'{text}' is not an order of conditions. Use both ON and OFF, or all of A to D: "
            "for example ON,OFF or OFF*4,ON*4 or CBAD."
        )
    return tuple(order)
