"""Scanner files, built so that spec2nii's own readers accept them. FIDs come as [transient, point]."""

import ctypes
import re
import struct

import numpy as np
import pydicom
from spec2nii.GE.ge_hdr_fields import get_pfile_hdr_fields

from benchmarks.common import AXES_3T

GE_REVISION, GE_DATA_OFFSET = 26.002, 213684
SPAR = {
    "scan_id": "MEGA PRESS",
    "synthesizer_frequency": round(AXES_3T.frequency_mhz * 1e6),
    "offset_frequency": 0,
    "sample_frequency": 2000,
    "nucleus": "1H",
    "echo_time": 68,
    "repetition_time": 2000,
    "averages": 1,
    "spectrum_inversion_time": 0,
    "volume_selection_enable": '"yes"',
    "patient_name": "Zxqv",
    **{f"{axis}_{name}": value for axis in ("ap", "lr", "cc") for name, value in (("size", 30), ("off_center", 9))},
    **{f"{axis}_angulation": 2 for axis in ("ap", "lr", "cc")},
}


def write_spar(path, fids, **changes):
    """None removes an entry."""
    entries = SPAR | {"samples": fids.shape[1], "rows": len(fids)} | changes
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("! header\r\n" + "".join(f"{k} : {v}\r\n\r\n" for k, v in entries.items() if v is not None))


def write_sdat(path, fids, **changes):
    """A VAX float is an IEEE one, four times as large, with its halves swapped."""
    write_spar(path.with_suffix(".SPAR"), fids, **changes)
    halves = (4 * fids).astype("<c8").view("<u2").reshape(-1, 2)
    path.write_bytes(halves[:, ::-1].tobytes())
    return path


def write_data_list(path, fids, water, **changes):
    """With two coils, and a noise scan."""
    write_spar(path.with_name("export_act.SPAR"), fids, **changes)
    rows, data = [], []
    for kind, mix, transients in (("NOI", 0, fids[:1, ::-1]), ("STD", 1, water), ("STD", 0, fids)):
        for average, fid in enumerate(transients):
            for channel, sensitivity in enumerate((1.0, 0.5j)):
                counters = [mix, 0, 0, 0, 0, channel, 0, 0, 0, 0, 0, average, 1, 0, 0, 0, 0, 0]
                rows.append(" ".join(map(str, [kind, *counters, 8 * len(fid), 8 * len(fid) * len(data)])))
                data.append(sensitivity * fid)
    path.with_suffix(".list").write_text("# index\n" + "\n".join(rows) + "\n")
    path.write_bytes(np.array(data, "<c8").tobytes())
    return path


def write_pfile(path, fids, water, sequence="gaba", echoes=2, excitations=2, summed=True, **changes):
    """Each of the `echoes` has a blank frame, then its share of the water, then its share of the scan."""

    class Header(ctypes.LittleEndianStructure):
        _pack_ = 1
        _fields_ = get_pfile_hdr_fields(GE_REVISION)

    points, per_echo = fids.shape[1], (len(fids) + len(water)) // echoes
    blocks = [np.vstack([np.zeros((1, points)), water[echo::echoes], fids[echo::echoes]]) for echo in range(echoes)]
    frames = np.vstack(blocks).conj()
    stated = len(fids) // echoes * (excitations if summed else 1)
    values = {
        "rhr_rh_rdbm_rev": GE_REVISION,
        "rhr_rdb_hdr_off_data": GE_DATA_OFFSET,
        "rhr_rh_nechoes": echoes,
        "rhr_rh_navs": excitations,
        "rhr_rh_nframes": per_echo,
        "rhr_rh_da_xres": points,
        "rhr_rh_frame_size": points,
        "rhr_rh_da_yres": per_echo + 1,
        "rhr_rh_point_size": 4,
        "rhr_rh_raw_pass_size": 8 * frames.size,
        "rhr_rh_user4": stated,
        "rhr_rh_user19": len(water) // echoes // (1 if summed else excitations),
        "rhr_rh_ps_mps_freq": round(AXES_3T.frequency_mhz * 1e7),
        "rhr_spectral_width": 2000,
        "rhe_magstrength": 30000,
        "rhe_patname": b"Zxqv",
        "rhi_psdname": sequence.encode(),
        "rhi_cname": b"32Ch Head",
        "rhi_numecho": echoes,
        "rhi_nex": excitations,
        "rhi_te": 68000,
        "rhi_tr": 2000000,
        "rhi_user4": stated,
        **dict.fromkeys(("rhi_user8", "rhi_user9", "rhi_user10"), 30),
        **{"rhi_user11": 5, "rhi_user19": 1, "rhi_user20": -356, "rhi_user21": 356, "rhi_user22": 15000},
        "rhi_user24": 16384,  # the frames' signs do not alternate
        **{"rhi_trhc_R": 1, "rhi_brhc_R": 1, "rhi_brhc_A": 1},
    }
    header = Header()
    for name, value in (values | changes).items():
        assert hasattr(header, name), name
        setattr(header, name, value)
    integers = np.rint(frames.astype(complex).view(float)).astype("<i4")
    path.write_bytes(bytes(header).ljust(GE_DATA_OFFSET, b"\0")[:GE_DATA_OFFSET] + integers.tobytes())
    return path


def write_varian(folder, fids, averages, gain_db):
    folder.mkdir(parents=True)
    numbers = {"sw": 2000, "sfrq": AXES_3T.frequency_mhz, "te": 0.035, "tr": 2, "nt": averages, "gain": gain_db}
    texts = {"tn": "H1", "seqfil": "press", "rcvrs": "y"}
    entries = [f"{name} 1 1 1e9 -1e9 0 2 1 0 1 64\n1 {value}\n0\n" for name, value in numbers.items()]
    entries += [f'{name} 2 2 8 0 0 2 1 0 1 64\n1 "{value}"\n0\n' for name, value in texts.items()]
    (folder / "procpar").write_text("".join(entries))
    size, is_float = 8 * fids.shape[1], 0x9
    blocks = [struct.pack(">6ihhi", len(fids), 1, size // 4, 4, size, size + 28, 0, is_float, 1)]
    for number, fid in enumerate(fids.conj() * averages * 10 ** (gain_db / 20)):
        blocks += [struct.pack(">4hi4f", 0, is_float, number + 1, 0, averages, 0, 0, 0, 0), fid.astype(">c8").tobytes()]
    (folder / "fid").write_bytes(b"".join(blocks))


def with_protocol(content, sequence, entries):
    """A Siemens file's bytes with another protocol of the same length. `entries` maps a key to (key, value)."""
    content = content.replace(b"eja_svs_slaser", sequence.encode().ljust(14))
    for old, (key, value) in entries.items():
        pattern = rb"^" + re.escape(old.encode()) + rb" += \S+"
        content = re.sub(
            pattern, lambda m, k=key, v=f"= {value}": (k.ljust(len(m[0]) - len(v)) + v).encode(), content, flags=re.M
        )
    return content


def write_siemens_series(folder, content, fids):
    """One file for each transient, made from the bytes of one."""
    folder.mkdir(parents=True)
    for number, fid in enumerate(fids, start=1):
        path = folder / f"{number * 7919 % 1000}"
        path.write_bytes(content)
        dataset = pydicom.dcmread(path)
        dataset.InstanceNumber = number
        dataset[0x7FE1, 0x1010].value = fid.conj().astype("<c8").tobytes()
        dataset.save_as(path)


def as_two_measurements(twix):
    """A VB twix file in the VD layout, after an adjustment whose data are a tenth as large."""
    position = header_size = struct.unpack_from("<I", twix)[0]
    readouts = []
    while not struct.unpack_from("<I", twix, position + 20)[0] & 1:  # until the end-of-acquisition flag
        samples, channels = struct.unpack_from("<HH", twix, position + 28)
        step = 128 + 8 * samples
        data = [np.frombuffer(twix, "<c8", samples, position + step * channel + 128) for channel in range(channels)]
        readouts.append((twix[position : position + 128], data))
        position += step * channels

    def measurement(scale):
        parts = [twix[:header_size]]
        for old, data in readouts:
            length = 192 + sum(32 + fid.nbytes for fid in data)
            # The count of samples before the echo moves from the first free parameter to the fifth of ICE.
            parts.append(struct.pack("<I", length) + old[4:20] + bytes(20) + old[20:80] + old[96:124])
            parts.append((bytes(8) + old[88:90]).ljust(64, b"\0"))
            for channel, fid in enumerate(data):
                parts += [bytes(24) + struct.pack("<H6x", channel), (scale * fid).astype("<c8").tobytes()]
        parts.append((struct.pack("<I36xI", 352, 1)).ljust(352, b"\0"))
        content = b"".join(parts)
        return content.ljust(-(-len(content) // 512) * 512, b"\0")

    first, second, start = measurement(0.1), measurement(1.0), 10240
    entries = [struct.pack("<IIQQ128x", 1, 1, offset, len(first)) for offset in (start, start + len(first))]
    return (struct.pack("<II", 0, 2) + b"".join(entries)).ljust(start, b"\0") + first + second
