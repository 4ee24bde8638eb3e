"""A digest of the package's own files, so that stored results go stale whenever the code that made them changes."""

import hashlib
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parent


@cache
def code_digest(*parts: str) -> str:
    """Of the named folders and modules, or of everything."""
    tops = [PACKAGE / part for part in parts] or [PACKAGE]
    paths = [path for top in tops for path in (top.rglob("*") if top.is_dir() else [top])]
    digest = hashlib.sha256()
    for path in sorted(path for path in paths if path.is_file() and "__pycache__" not in path.parts):
        digest.update(path.relative_to(PACKAGE).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:16]
