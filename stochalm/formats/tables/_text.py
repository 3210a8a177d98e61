"""Read a user's file as text, however it was packed and whichever program saved it."""

import codecs
import difflib
import gzip
import io
import logging
import os
import zipfile
import zlib
from itertools import takewhile
from pathlib import Path

from stochalm.base import FILE_BYTES, quoted
from stochalm.errors import InputError

logger = logging.getLogger(__name__)

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GZIP_MARK = b"\x1f\x8b"
_PIECE_BYTES = 1 << 20
_SAMPLE = 0.02  # of the limit, after which the size of the whole is estimated


def read_bytes(path: Path) -> bytes:
    """The content of a file, or an ``InputError`` that says why there is none."""
    try:
        return _within_limit(path)
    except InputError:
        raise
    except FileNotFoundError:
        remedy = nearest_file(path) or "check the path"
        raise InputError(f"{path}: there is no such file; {remedy}") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder; name a file in it") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: the file cannot be read ({reason}); check it") from None


def _within_limit(path: Path) -> bytes:
    with path.open("rb") as file:
        if size := os.fstat(file.fileno()).st_size:
            FILE_BYTES.check(size, f"{path}: the file has")
            return file.read()
        content = bytearray()
        while piece := file.read(1 << 20):  # A pipe has no size.
            content += piece
            FILE_BYTES.check(len(content), f"{path}: the file has at least")
        return bytes(content)


def nearest_file(path: Path) -> str | None:
    """A question that offers the file whose name is nearest to a missing one, if any is near."""
    try:
        names = sorted(other.name for other in path.parent.iterdir() if other.name != path.name)
    except (OSError, ValueError):
        return None
    # A shared ending alone makes short names alike, so the bar is high.
    nearest = difflib.get_close_matches(path.name, names, n=1, cutoff=0.8)
    return f"did you mean {quoted(nearest[0])}?" if nearest else None


def decoded(
    content: bytes, path: Path, encoding: str | None = None, remedy: str = "save the file as UTF-8"
) -> str:
    """The text, with plain line ends and no byte-order mark. ``remedy`` is for a code page."""
    encoding = _marked_encoding(content) or encoding
    try:
        text = content.decode(encoding) if encoding else _decoded_unmarked(content, path, remedy)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not {encoding or 'UTF-8'} text; {remedy}"
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f'{path}: the encoding "{encoding}" is unknown; name one such as "cp1250"'
        ) from None
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file, or it is damaged; save it as UTF-8")
    # Python's csv module leaves two returns on Windows when a file is opened carelessly.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\x1a")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the zero half of each Latin letter.
    even, odd = content[0:400:2], content[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _decoded_unmarked(content: bytes, path: Path, remedy: str) -> str:
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError as error:
        if b"\0" in content:
            return "\0"
        text = content.decode("cp1252")
        before = text[max(error.start - 12, 0) : error.start]
        word = "".join(takewhile(str.isalpha, reversed(before)))[::-1]
        logger.warning(
            "%s, line %d: the file is not UTF-8, so it was read as Windows-1252, which gives "
            '"%s" here; if that is wrong, %s',
            path,
            content.count(b"\n", 0, error.start) + 1,
            word + text[error.start :][:12].splitlines()[0],
            remedy,
        )
        return text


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
