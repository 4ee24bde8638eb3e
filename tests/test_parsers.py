"""Damaged input to each of our parsers gives a result or a clear error, and nothing else."""

import contextlib
import gzip
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.common import AXES_3T
from bids_mrs.cli.options import read_config
from bids_mrs.editing import interpret, parse_order
from bids_mrs.io.atomic import cell
from bids_mrs.io.basis_files import read_basis_files
from bids_mrs.io.lcmodel import basis_text
from bids_mrs.io.metadata import load_scan
from bids_mrs.io.nifti_mrs import mrs_bytes
from bids_mrs.io.participants import read_calibration, read_events, read_participants
from bids_mrs.io.pulse_files import read_pulse
from bids_mrs.io.scanners import bruker
from bids_mrs.io.text import column_numbers, read_table
from bids_mrs.messages import InputError
from bids_mrs.tools.requests import read_requests

AXES = AXES_3T.resized(256)
FID = np.exp((-30 - 1300j) * AXES.time_s)
HEADER = {
    "dim_5": "DIM_EDIT",
    "EchoTime": 0.068,
    "dim_5_header": {"EditCondition": ["ON", "OFF"]},
    "EditPulse": {"ON": {"PulseOffset": 1.9}},
}
NIFTI = gzip.decompress(mrs_bytes(np.array([FID, FID]).T, AXES, None, HEADER))
METHOD = (
    b"##$Method=<megaPRESS>\n##$PVM_EchoTime=68\n##$PVM_RepetitionTime=2000\n##$PVM_SpecMatrix=( 1 )\n256\n"
    b"##$PVM_SpecSWH=( 1 )\n4000\n##$PVM_FrqWork=( 8 )\n400 0\n##$Pulq=(28, 118, <a>)\n##$ACQ_O2_list=( 1 )\n-1120\n"
    b"##$PVM_VoxArrSize=( 1, 3 )\n3 3 3\n##$PVM_VoxArrPosition=( 1, 3 )\n0 0 1\n"
    b"##$PVM_VoxArrGradOrient=1 0 0 0 1 0 0 0 1\n"
)


def read_bruker(path):
    (path.parent / "acqp").touch()
    (path.parent / "rawdata.job0").write_bytes(bytes(4096))
    return bruker.read_transients(path.parent / "rawdata.job0", bruker.Parameters(path.parent))


PARSERS = {
    "sub-01_svs.nii": (NIFTI, lambda path: interpret(load_scan(path).scan.acquisition.editing)),
    "participants.tsv": (b"participant_id\tage\nsub-01\t3\nsub-02\t4\n", lambda path: read_participants(path.parent)),
    "events.tsv": (b"onset\tduration\ttrial_type\n0\t10\ta\n", read_events),
    "calibration.tsv": (b"metabolite\tconcentration\tratio_tnaa\nGlu\t1\t0.1\n", read_calibration),
    "scans.tsv": (b"source\tsubject\twater\na.dat\t01\tb.dat\n", read_requests),
    "config.toml": (b'alignment = "none"\nbasis = "b"\n[limits]\nsnr = [30, 10]\n', read_config),
    "a.BASIS": (basis_text({"Cr": FID[:64]}, AXES.resized(64), 1.0, 30, "PRESS").encode(), read_basis_files),
    "Cr.RAW": (b" $NMID ID='Cr', TRAMP=1., VOLUME=1. $END\n" + b" 1.0E+00 -2.0E-01\n" * 64, read_basis_files),
    "Cr.json": (
        json.dumps(
            {"basis": {"basis_dwell": 5e-4, "basis_centre": 127, "basis_re": [1] * 64, "basis_im": [0] * 64}}
        ).encode(),
        read_basis_files,
    ),
    "a.pta": (b"PULSENAME: a\n" + b"0.5 0.0 ; (0)\n" * 16, read_pulse),
    "a.RF": (b"# a\n" + b"0 500 1\n" * 16, read_pulse),
    "method": (METHOD, read_bruker),
}
INSERTS = st.sampled_from(
    [b"", b"\0", b"\xff\xfe", b"-", b"1e999", b"99999999999", b"nan", b'"', b"\n", b"\t", b"[", b"$", b"0"]
)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", PARSERS)
@settings(max_examples=200)
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 900), st.integers(0, 8), INSERTS | st.binary(max_size=8), st.booleans()), max_size=3
    )
)
def test_damaged_files(tmp_path, name, edits):
    content, parse = PARSERS[name]
    for place, length, insert, in_place in edits:
        place %= len(content) + 1
        content = content[:place] + insert + content[place + (len(insert) if in_place else length) :]
    (tmp_path / name).write_bytes(content)
    try:
        assert parse(tmp_path / name) is not None
    except InputError as error:
        assert edits, "the undamaged file must be read"
        assert name in str(error) or "EditPulse" in str(error)


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.text(max_size=4)
    | st.sampled_from([1.9, 4.56, 68, "ON"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["ON", "OFF", "A", "FrequencyOffset", "PulseDuration"]), inner, max_size=3)
    ),
    max_leaves=6,
)
KEYS = [
    "EchoTime",
    "RepetitionTime",
    "EditPulse",
    "EditCondition",
    "EditTarget",
    "Manufacturer",
    "SpectralWidth",
    "SpectrometerFrequency",
    "ResonantNucleus",
]


@settings(max_examples=300)
@given(sidecar=st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=3))
def test_sidecars_of_any_shape(tmp_path, sidecar):
    (tmp_path / "sub-01_svs.nii").write_bytes(NIFTI)
    (tmp_path / "sub-01_svs.json").write_text(json.dumps(sidecar))
    with contextlib.suppress(InputError):
        acquisition = load_scan(tmp_path / "sub-01_svs.nii").scan.acquisition
        assert 0 < acquisition.echo_time_s < 1
        interpret(acquisition.editing)


@given(st.text("ONFABCD,* 0123", max_size=12))
def test_orders(text):
    with contextlib.suppress(InputError):
        assert set(parse_order(text)) in ({"ON", "OFF"}, set("ABCD"))


def test_tables_as_spreadsheets_save_them(tmp_path):
    (tmp_path / "a.tsv").write_text('My study\n\n"Participant ID";age;\r\n sub-01 ;"31,5";\r\n;;\r\nsub-02;N/A;\r\n')
    rows = read_table(tmp_path / "a.tsv", ("participant_id",))
    assert [row["participant_id"] for row in rows] == ["sub-01", "sub-02"]
    assert column_numbers(rows, "age", "a.tsv") == [31.5, None]
    with pytest.raises(InputError, match="ambiguous"):
        column_numbers([{"onset": "1,200"}], "onset", "a.tsv")


@pytest.mark.parametrize(
    ("value", "written"),
    [("=1+1", "'=1+1"), ("@a", "'@a"), ("\t-a", "'-a"), ("-1.5", "-1.5"), ("a\tb\nc", "a b c"), (None, "n/a")],
)
def test_text_never_becomes_a_formula(value, written):
    assert cell(value) == written
