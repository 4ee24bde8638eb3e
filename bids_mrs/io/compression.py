"""Gzip through ISA-L, which is several times quicker than zlib."""

import io
import zlib
from typing import Any, cast

from isal import igzip, isal_zlib

# What reading a damaged file raises, here or within nibabel.
DAMAGED = (OSError, EOFError, zlib.error, cast(type[Exception], isal_zlib.error))


def unzipped(stream: io.BufferedIOBase) -> io.BufferedIOBase:
    return igzip.IGzipFile(fileobj=stream)


def zipped_image(image: Any) -> bytes:
    """With no time stamp, so that equal results are equal files."""
    content = io.BytesIO()
    with igzip.IGzipFile(fileobj=content, mode="wb", compresslevel=1, mtime=0) as stream:
        image.to_stream(stream)
    return content.getvalue()
