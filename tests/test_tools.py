"""The basis and power tools, and users' own bases."""

import json
import shutil

import numpy as np
import pytest

from benchmarks.datasets import write_fids
from bids_mrs.cli import tools
from bids_mrs.io.lcmodel import read_basis
from bids_mrs.io.nifti_mrs import read_mrs_file
from bids_mrs.spectrum import Axes, resample, rotation
from tests.helpers import MRS, Run, read_tsv, run


def tool(*arguments):
    return tools.main(list(map(str, arguments)))


@pytest.fixture(scope="module")
def basis(pristine, tmp_path_factory):
    folder = tmp_path_factory.mktemp("basis")
    assert tool("basis", pristine / MRS / "sub-0001_svs.nii.gz", folder, "--lcmodel", "--te-sweep", 40, 120, 14) == 0
    return folder


def test_basis_tool(basis):
    creatine = read_mrs_file(basis / "Cr.nii.gz")
    assert creatine.per_transient["EditCondition"] == ["ON", "OFF"]
    assert creatine.fids[1, 0, 0] == pytest.approx(6, rel=0.01)
    assert "FirstEchoMs" in json.loads((basis / "Cr.json").read_text())["Assumed"]
    assert len(list(basis.glob("*.nii.gz"))) == 21
    sweep = read_tsv(basis / "te_sweep.tsv").query("metabolite == 'GABA'").set_index("echo_time_ms")
    assert sweep.efficiency.idxmax() == 68
    exported = {key: set(read_basis(basis / "lcmodel" / f"{key}.BASIS")[0]) for key in ("sum", "diffGABA")}
    assert {"Cr", "PCh", "GABA"} <= exported["sum"] and "H2O" not in exported["sum"]
    assert {"GABA", "Glu", "NAA"} <= exported["diffGABA"] and not {"Cr", "PCr", "H2O"} & exported["diffGABA"]
    assert (basis / "basis.png").read_bytes()[1:4] == b"PNG"


def converted_basis(basis, folder, form):
    """The same basis as other tools would store it."""
    folder.mkdir()
    axes, fine = Axes(2048, 1 / 2000, 127.731), Axes(4000, 1 / 4000, 127.8)
    rng = np.random.default_rng(0)
    for path in basis.glob("*.nii.gz"):
        name, fids = (
            path.name.split(".")[0].replace("PCh", "PCho"),
            read_mrs_file(path).fids[:, 0] * np.exp(-2 * np.pi * axes.time_s),
        )
        for condition, fid in zip(("ON", "OFF"), fids, strict=True):
            if form == "RAW":
                rows = "\n".join(
                    f"{value.real:.6E} {-value.imag:.6E}" for value in 8 * fid * rotation(1.65 * 127.731, axes)
                )
                (folder / f"{name}_{condition}.RAW").write_text(f" $NMID ID='{name}' $END\n{rows}\n")
            elif form == "FSL-MRS":
                fid = resample(fid, axes, fine)
                entry = {
                    "basis_re": fid.real.tolist(),
                    "basis_im": (-fid.imag).tolist(),
                    "basis_dwell": fine.dwell_s,
                    "basis_centre": 127.8,
                }
                (folder / f"{name}_{condition}.json").write_text(json.dumps({"basis": entry}))
        if form == "measured":
            noisy = fids + 5 * np.exp(-10 * axes.time_s) + 0.002 * (rng.normal(size=(2, 2048, 2)) @ [1, 1j])
            write_fids(folder / path.name, 1e3 * noisy[:, None], {}, header={"dim_6": "DIM_EDIT"})
    return folder


@pytest.mark.parametrize("form", ["NIfTI-MRS", "BASIS", "difference only", "RAW", "FSL-MRS", "measured"])
def test_users_bases_give_the_simulated_result(basis, dataset, processed, tmp_path, form):
    paths = {"NIfTI-MRS": basis, "BASIS": basis / "lcmodel", "difference only": basis / "lcmodel" / "diffGABA.BASIS"}
    table = run(
        dataset, "--basis", paths.get(form) or converted_basis(basis, tmp_path / "own", form), "--no-reports"
    ).table()
    usual = Run(0, processed.parents[2]).table()
    for name in ("GABA+", "Glx", "tCr"):
        assert table.water_scaled[name] == pytest.approx(usual.water_scaled[name], rel=0.08)


def test_unsuitable_bases_are_clear_errors(basis, dataset, tmp_path, capsys):
    (tmp_path / "bad.BASIS").write_text("nothing")
    assert run(dataset, "--basis", tmp_path / "bad.BASIS").status == 2
    assert "bad.BASIS holds no LCModel data" in capsys.readouterr().err
    plain = shutil.copy(basis / "lcmodel" / "sum.BASIS", tmp_path / "press.BASIS")
    assert "does not suit this mega-gaba scan" in run(dataset, "--basis", plain).text()


def test_power_from_an_sd(capsys):
    assert tool("power", "--sd", 19, "--effect", 40, "--design", "between") == 0
    assert capsys.readouterr().out.splitlines()[1] == "between\t19\t40\t5"
    assert tool("power", "--sd", 0, "--effect", 40) == 2
