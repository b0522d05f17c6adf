"""This module decodes text in Unicode, with or without a byte-order mark, or in a Windows code page."""

import io
from pathlib import Path

import chardet

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.bytes.limits import MAX_SETTINGS_BYTES

USUAL_CODE_PAGE = "cp1252"
_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")


def shows_encoding(block: bytes) -> bool:
    """Return whether some bytes are more than plain ASCII, which any encoding reads alike."""
    return not block.isascii() or 0 in block


def encoding_of(sample: bytes, code_page: str | None = None) -> str:
    """Return the encoding of a text. A few names cannot tell code pages apart, so only one is considered."""
    code_page = code_page or USUAL_CODE_PAGE
    found = chardet.detect(
        sample,
        max_bytes=len(sample) + 1,
        include_encodings=[*_UNICODE, code_page],
        no_match_encoding=code_page,
        compat_names=False,
    )
    return found["encoding"] or "utf-8"


def decode(content: bytes, code_page: str | None = None) -> str:
    """Return the text, with every kind of line end as a newline."""
    return io.TextIOWrapper(io.BytesIO(content), encoding_of(content, code_page), "replace").read()


def read_text(path: PathLike) -> str:
    """Read a small text file, such as one of settings."""
    try:
        with Path(path).open("rb") as stream:
            content = stream.read(MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if len(content) > MAX_SETTINGS_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_SETTINGS_BYTES >> 20} MB for settings")
    return decode(content).strip("\ufeff\x1a")
