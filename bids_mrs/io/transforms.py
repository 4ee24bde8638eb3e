"""The transforms that fMRIPrep and sMRIPrep write from each T1w to a subject's common anatomy."""

from pathlib import Path

import numpy as np

from bids_mrs.io.names import entities_of, stem_of
from bids_mrs.io.text import require_file
from bids_mrs.messages import InputError
from bids_mrs.spectrum import Array

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # ITK's x and y run the other way
MOST_STRETCH = 0.1


def find_transform(root: Path, subject: str, session: str | None, t1w: Path | None) -> Path | None:
    """That of this T1w or, with no T1w, the session's first."""
    folder = root / f"sub-{subject}" / (f"ses-{session}" if session else "") / "anat"
    start = stem_of(t1w) if t1w else "*"
    found = sorted(path for end in ("txt", "mat", "tfm") for path in folder.glob(f"{start}_from-*_xfm.{end}"))
    pairs = {("orig", "T1w"), ("orig", "anat")}
    return next((p for p in found if (entities_of(p).get("from"), entities_of(p).get("to")) in pairs), None)


def read_transform(path: Path) -> Array:
    """The matrix from the common anatomy's mm to the session's. To pull an image one way, ITK maps points the other."""
    import SimpleITK as sitk

    require_file(path)
    try:
        stored = sitk.ReadTransform(str(path))
        origin, *ends = np.array([stored.TransformPoint(point) for point in np.eye(4, 3, -1).tolist()])
    except RuntimeError:
        raise InputError(f"{path.name} is not an ITK transform") from None
    matrix = np.eye(4)
    matrix[:3] = np.c_[(ends - origin).T, origin]
    if not np.allclose(matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3), atol=MOST_STRETCH):
        raise InputError(f"{path.name} is not a rigid motion")
    return LPS @ matrix @ LPS
