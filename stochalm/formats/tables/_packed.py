"""Unpack a gzip file, or a zip file of one table, unless it would pass the limit on bytes."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path

from stochalm.base import FILE_BYTES
from stochalm.errors import InputError

_GZIP_MARK = b"\x1f\x8b"
_PIECE_BYTES = 1 << 20
_SAMPLE = 0.02  # of the limit, after which the size of the whole is estimated


def unpacked(content: bytes, path: Path) -> bytes:
    """What a gzip file holds, or a zip file of one file. Any other content comes back as it is."""
    if not content.startswith(b"PK\x03\x04"):
        return gunzipped(content, path)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if len(parts := archive.infolist()) != 1:
                return content
            FILE_BYTES.check(parts[0].file_size, f"{path}: this unpacks to")
            with archive.open(parts[0]) as part:
                return part.read(parts[0].file_size)
    except (InputError, MemoryError):
        raise
    except Exception:  # The reader of workbooks reports the damage, of which there are many kinds.
        return content


def gunzipped(content: bytes, path: Path) -> bytes:
    """What a gzip file holds. Any other content comes back as it is."""
    if not content.startswith(_GZIP_MARK):
        return content
    try:
        # A gzip file states its size only modulo 4 GB, so a first pass counts it.
        with gzip.GzipFile(fileobj=(source := io.BytesIO(content))) as packed:
            while packed.read(_PIECE_BYTES):
                if packed.tell() > _SAMPLE * FILE_BYTES.most:
                    projected = packed.tell() * len(content) // source.tell()
                    FILE_BYTES.check(projected, f"{path}: this unpacks to about")
            size = packed.tell()
            packed.rewind()
            return packed.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{path}: the gzip file is truncated or damaged ({error}); get the whole file"
        ) from None
