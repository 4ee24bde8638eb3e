"""A small synthetic study with known concentrations: three sites, MEGA-PRESS and HERCULES, water and anatomy."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from bids_mrs.anatomy.tissue import TissueMaps, tissue_fractions
from bids_mrs.anatomy.volume import Volume, transform
from bids_mrs.editing import HERCULES, MEGA_GABA, EditMetadata, Scheme
from bids_mrs.fit.estimates import SUMS
from bids_mrs.io.atomic import table_text, write_bytes, write_json, write_text
from bids_mrs.io.basis_cache import cached_lines
from bids_mrs.io.images import volume_bytes
from bids_mrs.io.metadata import axes_fields
from bids_mrs.io.nifti_mrs import mrs_bytes
from bids_mrs.io.raw_dataset import describe_dataset, record_traits
from bids_mrs.io.text import read_json
from bids_mrs.messages import InputError
from bids_mrs.quantify.constants import ConstantSet
from bids_mrs.quantify.water import Timing, water_referenced
from bids_mrs.settings import Constants
from bids_mrs.simulate.basis import make_basis
from bids_mrs.simulate.sequences import build_sequence
from bids_mrs.simulate.spins import BRAIN_METABOLITES, TYPICAL_BRAIN
from bids_mrs.simulate.synthetic import Recipe, brain_signal, synthesise
from bids_mrs.spectrum import Acquisition, Array, Axes

NAME = "Synthetic bids-mrs demo study"
PER_SITE = 4
REPETITION_S = 2.0
PATIENT_GABA = 0.8
# Each scheme's label, echo time in s and pulse duration in ms.
PROTOCOLS = {MEGA_GABA: ("mega", 0.068, 15.0), HERCULES: ("hercules", 0.08, 20.0)}


@dataclass(frozen=True)
class Site:
    """`editing_gain` scales the GABA+ signal, as a vendor's own editing would."""

    name: str
    vendor: str
    frequency_mhz: float
    editing_gain: float


SITES = (
    Site("north", "Philips", 127.75, 1.0),
    Site("east", "Siemens", 123.25, 0.88),
    Site("west", "GE", 127.76, 1.1),
)


def write_demo_study(root: Path) -> dict[tuple[str, str], float]:
    """Write the dataset. Gives the true concentrations in mmol/kg, by (participant, metabolite)."""
    if any(root.glob("*")) and not (
        (root / "dataset_description.json").exists()
        and read_json(root / "dataset_description.json").get("Name") == NAME
    ):
        raise InputError(f"{root} holds other data. Give the demo an empty folder.")
    describe_dataset(root, NAME)
    maps_root = root / "derivatives" / "tissue"
    write_json(
        maps_root / "dataset_description.json",
        {
            "Name": "True tissue maps",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "bids-mrs-tools demo"}],
        },
    )
    rng = np.random.default_rng(2019)
    truth: dict[tuple[str, str], float] = {}
    for number in range(len(SITES) * PER_SITE):
        participant, site, is_patient = f"sub-{number + 1:02d}", SITES[number // PER_SITE], number % 2 == 1
        record_traits(root, participant[4:], None, {"site": site.name, "group": "patient" if is_patient else "control"})
        maps, t1w = _head(rng)
        write_bytes(root / participant / "anat" / f"{participant}_T1w.nii.gz", volume_bytes(t1w))
        for name, volume in maps.items():
            write_bytes(
                maps_root / participant / "anat" / f"{participant}_label-{name}_probseg.nii.gz",
                volume_bytes(volume),
            )
        voxel = np.eye(4)
        voxel[:3, :3] = 30 * Rotation.from_euler("xz", (rng.normal(25, 5), rng.normal(0, 3)), degrees=True).as_matrix()
        voxel[:3, 3] = rng.normal((0, -45, 22), 2)
        molal = {
            name: value * rng.normal(1, 0.05) for name, value in (TYPICAL_BRAIN | {"MM30": 1.2, "MM09": 1.8}).items()
        }
        molal["GABA"] *= PATIENT_GABA if is_patient else 1
        for scheme in (MEGA_GABA, HERCULES) if site is SITES[0] else (MEGA_GABA,):
            _write_scan(root / participant / "mrs", participant, site, scheme, molal, voxel, maps, rng)
        molal |= {name: sum(molal.get(part, 0.0) for part in parts) for name, parts in SUMS.items()}
        truth |= {(participant, name): value for name, value in molal.items()}
    rows = [
        {"participant_id": participant, "metabolite": name, "molal": value}
        for (participant, name), value in truth.items()
    ]
    write_text(root / "sourcedata" / "truth.tsv", table_text(rows[0], rows))
    return truth


def _head(rng: np.random.Generator) -> tuple[TissueMaps, Volume]:
    """An ellipsoid with a folded cortex, a midline fissure and ventricles, at 2.5 mm."""
    affine = np.diag([2.5, 2.5, 2.5, 1.0])
    affine[:3, 3] = (-85, -105, -75)
    x, y, z = np.moveaxis(transform(affine, np.moveaxis(np.indices((69, 85, 63)), 0, -1)), -1, 0)
    folds = gaussian_filter(rng.normal(size=x.shape), 2.0)
    depth_mm = 65 * (1 - np.sqrt((x / 68) ** 2 + (y / 86) ** 2 + (z / 62) ** 2))
    cortex_mm = (
        np.minimum(depth_mm, np.abs(x) + 1.5 + np.clip(20 - np.hypot(y / 2, z), 0, None)) + 2 * folds / folds.std()
    )
    ventricles = np.clip(6 * (1 - np.sqrt(((np.abs(x) - 11) / 6) ** 2 + (y / 26) ** 2 + ((z - 6) / 9) ** 2)), 0, 1)
    brain = np.clip(depth_mm / 2.5, 0, 1)
    solid, white = (brain * np.clip((cortex_mm - mm) / 2.5, 0, 1) * (1 - ventricles) for mm in (1.0, 9.0))
    shares = {"GM": solid - white, "WM": white, "CSF": brain - solid}
    scalp = np.abs(depth_mm + 9) < 2.5
    t1w = 65 * shares["GM"] + 100 * shares["WM"] + 20 * shares["CSF"] + 90 * scalp + np.abs(rng.normal(0, 2, x.shape))
    return {name: Volume(share.astype(np.float32), affine) for name, share in shares.items()}, Volume(
        t1w.astype(np.int16), affine
    )


def _write_scan(
    folder: Path,
    participant: str,
    site: Site,
    scheme: Scheme,
    molal: dict[str, float],
    voxel: Array,
    maps: TissueMaps,
    rng: np.random.Generator,
) -> None:
    label, echo_s, pulse_ms = PROTOCOLS[scheme]
    axes, timing = Axes(2048, 1 / 2000, site.frequency_mhz), Timing(echo_s, REPETITION_S)
    acquisition = Acquisition(echo_s, REPETITION_S, vendor=site.vendor, editing=EditMetadata(pulse_ms=pulse_ms))
    basis = make_basis(
        build_sequence(acquisition, axes.frequency_mhz, scheme), scheme, axes, BRAIN_METABOLITES, cached_lines
    )
    fractions, constants = tissue_fractions(voxel, maps)[0], ConstantSet(axes.field_t, Constants())
    amounts = {
        name: value / water_referenced(1.0, name, timing, timing, fractions, constants)["molal"]
        for name, value in molal.items()
    }
    amounts |= {name: amounts[name] * site.editing_gain for name in ("GABA", "MM30", "MM09")}
    recipe = replace(Recipe(), transients=160, snr=12.0, drift_hz=rng.normal(0, 3), eddy_rad=0.4, lipid=0.1)
    made = synthesise(
        brain_signal(basis, scheme, amounts), axes, scheme, amounts["Cr"] + amounts["PCr"], 1.0, recipe, rng
    )

    shared = {"EchoTime": echo_s, "RepetitionTime": REPETITION_S, "Manufacturer": site.vendor}
    sidecar = shared | axes_fields(axes)
    sidecar |= {
        "PulseSequenceType": f"{scheme.family}-PRESS",
        "BodyPart": "BRAIN",
        "BodyPartDetails": "Medial parietal lobe",
    }
    pulses = {
        c: {"FrequencyOffset": lobes, "PulseDuration": pulse_ms}
        for c, lobes in zip(scheme.conditions, scheme.lobes_ppm, strict=True)
    }
    for suffix, fids, more in (
        ("svs", made.fids, {"EditPulse": pulses, "EditCondition": scheme.conditions}),
        ("mrsref", made.water, {}),
    ):
        name = f"{participant}_acq-{label}_{suffix}"
        write_bytes(folder / f"{name}.nii.gz", mrs_bytes(fids[:, 0].T, axes, voxel, shared | {"dim_5": "DIM_DYN"}))
        write_json(folder / f"{name}.json", sidecar | more)
