import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.anatomy import (
    MRICRON,
    WITHOUT_ATLAS,
    differences_from_fast,
    fast_maps,
    fractions,
    grey_in_nuclei,
    place_voxels,
    with_large_ventricles,
)
from benchmarks.datasets import sidecar_for, write_fids
from bids_mrs.anatomy.grids import onto
from bids_mrs.anatomy.registration import locate_template
from bids_mrs.anatomy.segmentation import segment
from bids_mrs.anatomy.tissue import tissue_fractions
from bids_mrs.anatomy.volume import Volume, transform
from bids_mrs.editing import MEGA_GABA
from bids_mrs.group.placement import place_in_series
from bids_mrs.io.images import read_volume
from bids_mrs.io.metadata import load_scan
from tests.helpers import MRS, edit_json, quick, run, validator_errors
from tests.phantom_head import LAS, RAS, SAGITTAL, TRUTH, VOXEL, head, save


def place(root, voxel):
    for suffix in ("svs", "mrsref"):
        path = root / MRS / f"sub-0001_{suffix}.nii.gz"
        write_fids(path, load_scan(path).scan.fids, sidecar_for(MEGA_GABA), voxel=voxel)


@pytest.fixture
def study(dataset):
    place(dataset, VOXEL)
    save(dataset / "sub-0001/anat/sub-0001_T1w.nii.gz", head()[1])
    return dataset


def save_probsegs(root, affine=RAS, entities="", names=("GM", "WM", "CSF")):
    for name, values in zip(names, head(affine)[0].values(), strict=False):
        save(
            root / f"derivatives/fmriprep/sub-0001/anat/sub-0001_{entities}label-{name}_probseg.nii.gz", values, affine
        )


@pytest.mark.parametrize("affine", [RAS, LAS, SAGITTAL], ids=["RAS", "LAS", "sagittal"])
def test_fractions_of_an_oblique_voxel(study, affine):
    save(study / "sub-0001/anat/sub-0001_T1w.nii.gz", head(affine)[1], affine)
    save_probsegs(study, affine)
    result = quick(study)
    assert result.record()["TissueFractions"] == pytest.approx(TRUTH, abs=0.005)
    assert result.record()["Status"] == "pass"
    mask = read_volume(result.path("label-voi_mask.nii.gz"))
    assert mask.data.sum() * mask.voxel_mm3 == pytest.approx(30 * 22 * 17, rel=0.005)


@pytest.mark.parametrize(
    "kind",
    [
        "FAST",
        "SPM",
        "dseg",
        "dseg with table",
        "dseg in FAST's order",
        "aseg",
        "swapped",
        "no CSF",
        "named folder",
        "fsl_anat",
        "flat fsl_anat",
        "CAT12",
        "CAT12 p0",
        "SynthSeg",
        "flat SynthSeg",
    ],
)
def test_other_tools_segmentations(study, kind):
    maps = head()[0]
    folder = (study.parent if kind == "named folder" else study / "derivatives") / "tool" / "sub-0001"
    hard = np.argmax([1 - sum(maps.values()), *maps.values()], axis=0)
    if kind in ("FAST", "named folder"):
        for number, name in enumerate(("CSF", "GM", "WM")):
            save(folder / f"anat/sub-0001_T1w_brain_pve_{number}.nii.gz", maps[name])
    elif kind.endswith("fsl_anat"):
        inner = "../sub-0001_T1w.anat" if "flat" in kind else "anat/sub-0001_T1w.anat"
        folder.mkdir(parents=True)
        for number, name in enumerate(("CSF", "GM", "WM")):
            save(folder / inner / f"T1_fast_pve_{number}.nii.gz", maps[name])
    elif kind == "CAT12":
        for number, values in enumerate(maps.values(), start=1):
            save(folder / f"anat/mri/p{number}sub-0001_T1w.nii.gz", values)
            save(folder / f"anat/mri/mwp{number}sub-0001_T1w.nii.gz", values[::-1])
    elif kind == "CAT12 p0":
        save(folder.parent / "mri/p0sub-0001_T1w.nii.gz", np.array([0, 2, 3, 1])[hard])
    elif kind.endswith("SynthSeg"):
        path = (
            folder.parent / "sub-0001_T1w_synthseg" if "flat" in kind else folder / "anat/sub-0001_desc-synthseg_dseg"
        )
        save(path.with_suffix(".nii.gz"), np.array([0, 42, 2, 24])[hard])
    elif kind == "SPM":
        for number, values in enumerate(maps.values(), start=1):
            save(folder / f"anat/c{number}sub-0001_T1w.nii.gz", 255 * values)
            save(folder / f"anat/wc{number}sub-0001_T1w.nii.gz", values[::-1])
    elif kind == "aseg":
        (folder / "mri").mkdir(parents=True)
        nib.save(nib.MGHImage(np.array([0, 42, 2, 4], np.int32)[hard], RAS), folder / "mri/aseg.mgz")
    elif kind.startswith("dseg"):
        labels = {"dseg": [0, 1, 2, 3], "dseg with table": [0, 70, 20, 50]}.get(kind, [0, 2, 3, 1])
        save(folder / "anat/sub-0001_dseg.nii.gz", np.array(labels)[hard])
        if "table" in kind:
            (folder.parent / "dseg.tsv").write_text("index\tname\n70\tGray Matter\n20\tWhite_Matter\n50\tCSF\n")
    else:
        save_probsegs(study, names=("WM", "GM", "CSF") if kind == "swapped" else ("GM", "WM"))
    result = quick(study, *(["--derivatives", f"tool={folder.parent}"] if kind == "named folder" else []))
    if kind == "no CSF":
        assert "csf-inferred" in result.codes()
        assert result.record()["TissueFractions"]["GM"] / result.record()["TissueFractions"]["WM"] == pytest.approx(
            TRUTH["GM"] / TRUTH["WM"], rel=0.02
        )
    else:
        assert result.record()["TissueFractions"] == pytest.approx(TRUTH, abs=0.02)
    assert ("aseg-csf" in result.codes()) == (kind == "aseg")
    assert ("labels-reordered" in result.codes()) == (kind in ("swapped", "dseg in FAST's order"))


@pytest.mark.parametrize("labelled", [True, False])
def test_maps_in_another_space_are_never_used(study, labelled):
    for name, values in head()[0].items():
        space = "space-MNI152NLin2009cAsym_" * labelled
        save(study / f"derivatives/x/sub-0001/anat/sub-0001_{space}label-{name}_probseg.nii.gz", values, SAGITTAL)
    result = quick(study)
    assert result.record()["TissueFractions"] is None
    assert {"maps-in-template" if labelled else "maps-unusable", "segmentation-failed"} <= result.codes()


@pytest.mark.parametrize(
    ("column", "value", "word"),
    [("species", "mus musculus", "animal"), ("age", "0.5", "infant"), ("species", "phantom", "phantom")],
)
def test_no_adult_template_for_others(study, column, value, word):
    (study / "participants.tsv").write_text(f"participant_id\t{column}\nsub-0001\t{value}\n")
    assert f"{word}. Give tissue maps" in quick(study).text()
    assert quick(study, "--tissue-fractions", 1, 0, 0).table(model="peaks").molal["tCr"] > 0
    save_probsegs(study)
    assert quick(study).record()["TissueFractions"] == pytest.approx(TRUTH, abs=0.005)


@pytest.mark.parametrize(
    ("voxel", "code"),
    [
        (np.eye(4), "voxel-unplaced"),
        (None, "voxel-unplaced"),
        (np.c_[np.eye(4, 3) * 10, [37, 37, 37, 1]], "voxel-outside-brain"),
        (np.c_[np.eye(4, 3) * 10, [300, 0, 0, 1]], "voxel-outside-image"),
    ],
)
def test_misplaced_voxels(study, voxel, code):
    save_probsegs(study)
    place(study, voxel)
    result = run(study, "--models", "peaks")
    assert (result.record()["TissueFractions"], result.record()["Status"]) == (None, "warn")
    assert code in result.codes()


def test_a_named_image_outranks_other_runs(study):
    save(study / "sub-0001/anat/sub-0001_run-2_T1w.nii.gz", head()[1])
    assert "anatomy-several" in quick(study, "--no-segmentation").codes()
    edit_json(study / MRS / "sub-0001_svs.json", AnatomicalImage="bids::sub-0001/anat/sub-0001_run-2_T1w.nii")
    assert quick(study, "--no-segmentation").record()["Anatomy"].endswith("run-2_T1w.nii.gz")


def test_t1w_of_another_session_is_registered_or_flagged(dataset, data):
    t1w, fast = fast_maps()
    maps = {name: volume.data for name, volume in fast.items()}
    save(dataset / "sub-0001/ses-1/anat/sub-0001_ses-1_T1w.nii.gz", t1w.data, t1w.affine)
    for name, values in maps.items():
        save(
            dataset / f"derivatives/x/sub-0001/ses-1/anat/sub-0001_ses-1_label-{name}_probseg.nii.gz",
            values,
            t1w.affine,
        )
    voxel, motion = place_voxels(t1w, (20, 25))[0], np.eye(4)
    motion[:3] = np.c_[Rotation.from_euler("xz", (8, -6), degrees=True).as_matrix(), [9, -14, 20]]
    fids = load_scan(dataset / MRS / "sub-0001_svs.nii.gz").scan.fids
    shutil.rmtree(dataset / MRS)
    write_fids(
        dataset / "sub-0001/ses-2/mrs/sub-0001_ses-2_svs.nii.gz", fids, sidecar_for(MEGA_GABA), voxel=motion @ voxel
    )
    assert "anatomy-other-session" in quick(dataset).codes()

    inverted = np.where(t1w.data > 0, 280 - t1w.data, 0)[::2, ::2, ::3]
    save(
        dataset / "sub-0001/ses-2/anat/sub-0001_ses-2_T2w.nii.gz", inverted, motion @ t1w.affine @ np.diag([2, 2, 3, 1])
    )
    result = quick(dataset)
    truth = tissue_fractions(voxel, {name: Volume(values, t1w.affine) for name, values in maps.items()})[0]
    assert result.record()["TissueFractions"] == pytest.approx(truth, abs=0.01)
    assert "anatomy-other-session" not in result.codes()


@pytest.mark.parametrize(
    ("shift_mm", "evidence"), [(4, "T1w"), (8, "T1w"), (8, "transform"), (4, "both"), (50, "T1w"), (8, "")]
)
def test_subject_level_maps_follow_the_head_to_a_later_session(dataset, data, shift_mm, evidence):
    t1w, maps = fast_maps()
    folder = dataset / "derivatives/fmriprep/sub-0001"
    for name, volume in maps.items():
        save(folder / f"anat/sub-0001_label-{name}_probseg.nii.gz", volume.data, t1w.affine)
    voxel, motion = place_voxels(t1w, (17, 20))[0], np.eye(4)
    turn = Rotation.from_rotvec(np.radians(5) * np.array([0.8, 0, 0.6])).as_matrix()
    motion[:3] = np.c_[turn, shift_mm * np.array([0.6, -0.64, 0.48])]
    fids = load_scan(dataset / MRS / "sub-0001_svs.nii.gz").scan.fids
    shutil.rmtree(dataset / MRS)
    (dataset / "sub-0001/ses-1").mkdir()
    session = dataset / "sub-0001/ses-2"
    write_fids(session / "mrs/sub-0001_ses-2_svs.nii.gz", fids, sidecar_for(MEGA_GABA), voxel=motion @ voxel)
    if evidence in ("T1w", "both"):
        later = Volume(t1w.data, motion @ t1w.affine)
        later = onto(later, t1w.affine, t1w.data.shape) if shift_mm < 10 else later
        save(session / "anat/sub-0001_ses-2_T1w.nii.gz", later.data, later.affine)
    if evidence in ("transform", "both"):
        stored = np.diag([-1, -1, 1, 1]) @ motion @ np.diag([-1, -1, 1, 1])
        numbers = " ".join(map(str, [*stored[:3, :3].ravel(), *stored[:3, 3]]))
        (folder / "ses-2/anat").mkdir(parents=True)
        (folder / "ses-2/anat/sub-0001_ses-2_from-orig_to-T1w_mode-image_xfm.txt").write_text(
            "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
            f"Parameters: {numbers}\nFixedParameters: 0 0 0\n"
        )
    result = quick(dataset)
    assert ("anatomy-other-session" in result.codes()) == (not evidence)
    assert ("maps-registered" in result.codes()) == (evidence == "T1w")
    if evidence:
        assert result.record()["TissueFractions"] == pytest.approx(tissue_fractions(voxel, maps)[0], abs=0.01)
        in_template = np.linalg.inv(locate_template(t1w)) @ voxel
        assert np.array(result.record()["VoxelInTemplate"])[:3, 3] == pytest.approx(in_template[:3, 3], abs=2)


def test_maps_that_miss_the_thalamus_are_named(dataset, data):
    t1w, maps = fast_maps()
    for name, volume in maps.items():
        save(dataset / f"derivatives/x/sub-0001/anat/sub-0001_label-{name}_probseg.nii.gz", volume.data, t1w.affine)
    for centre, is_missed in (((13, -19, 8), True), ((0, -60, 30), False)):
        place(dataset, locate_template(t1w) @ np.c_[20 * np.eye(4, 3), [*centre, 1]])
        assert ("maps-deep-grey" in quick(dataset).codes()) == is_missed


def test_a_voxel_far_away_or_on_the_other_side_is_flagged():
    centres = np.random.default_rng(0).normal((-35, 20, 30), 3, (10, 3))
    centres[3, 0] *= -1
    centres[6, 1] -= 25
    scans = pd.DataFrame({"scan": [f"sub-{n}" for n in range(11)], "series": "one"})
    voxels = {stem: np.c_[np.eye(4, 3), [*centre, 1]] for stem, centre in zip(scans.scan, centres, strict=False)}
    texts = {message.code: message.text for message in place_in_series(scans, voxels)}
    assert "sub-3" in texts["voxel-other-side"] and "sub-6" in texts["voxel-far"]
    assert scans.misplaced.tolist() == [n in (3, 6) for n in range(10)] + [None]


def test_cortical_voxels_agree_with_fast(data):
    assert np.all(differences_from_fast() <= np.add(WITHOUT_ATLAS, 0.005))


def test_the_sagittal_sinus_is_not_grey_matter(data):
    """In this image the sinus is as bright as cortex, and FAST calls it so."""
    t1w, fast = fast_maps()
    made = segment(t1w)
    points = transform(made.from_template, np.array([(1.0, -96, 25), (1, -98, 15), (1, -99, 5), (1, -97, -5)]))
    assert fast["GM"].at(points).mean() > 0.4 and made.maps["GM"].at(points).mean() < 0.1


@pytest.fixture(scope="module")
def whole_head():
    if not (MRICRON / "ch2.nii.gz").exists():
        pytest.skip("needs Debian's mricron-data")
    image = read_volume(MRICRON / "ch2.nii.gz")
    return image, segment(image)


def test_whole_head_agrees_with_its_stripped_copy(whole_head):
    stripped = read_volume(MRICRON / "ch2bet.nii.gz")
    voxels = place_voxels(stripped, (13, 40))
    assert np.abs(fractions(voxels, whole_head[1].maps) - fractions(voxels, segment(stripped).maps)).max() <= 0.03


def test_fractions_hold_with_a_stronger_contrast(whole_head):
    image, made = whole_head
    brainstem = np.array([[30, 0, 0, 1], [0, 30, 0, -31], [0, 0, 30, -33], [0, 0, 0, 1.0]])
    maps = segment(Volume((image.data / 100) ** 1.4, image.affine)).maps
    assert np.abs(fractions([brainstem], maps) - fractions([brainstem], made.maps)).max() < 0.05


def test_deep_nuclei_are_grey_and_large_ventricles_are_fluid(whole_head):
    aal = read_volume(MRICRON / "aal.nii.gz").data
    assert min(grey_in_nuclei(whole_head[1].maps, aal).values()) > 0.75
    swollen, labels, ventricles = with_large_ventricles(whole_head[0], aal)
    maps = segment(swollen).maps
    assert min(grey_in_nuclei(maps, labels).values()) > 0.75
    assert maps["CSF"].data[ventricles].mean() > 0.9


@pytest.mark.parametrize("angles", [(35, 0, 0), (-35, 8, 0), (0, -15, 20)])
def test_the_brain_is_found_in_any_likely_pose(whole_head, angles):
    image, made = whole_head
    motion = np.eye(4)
    motion[:3] = np.c_[0.88 * Rotation.from_euler("xyz", angles, degrees=True).as_matrix(), [30, -80, 120]]
    found = locate_template(Volume(image.data, motion @ image.affine))
    assert np.abs((found - motion @ made.from_template) @ [40, -60, 40, 1]).max() < 1.5


def test_a_raw_t1w_is_segmented_once(data, tmp_path):
    arguments = (data / "human-press", "--participant-label", "03")
    result = run(*arguments, output=tmp_path)
    assert 8 < result.table().molal["tCr"] < 20
    assert result.record()["TissueFractions"]["GM"] > 0.35
    assert not validator_errors(tmp_path)
    written = result.path("label-GM_probseg.nii.gz").stat().st_mtime_ns
    assert quick(*arguments, output=tmp_path).record()["TissueSource"] == "built-in"
    assert result.path("label-GM_probseg.nii.gz").stat().st_mtime_ns == written
