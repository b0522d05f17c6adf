"""This module decodes text in Unicode, with or without a byte-order mark, or in a Windows code page."""

import codecs
from pathlib import Path

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.bytes.limits import MAX_SETTINGS_BYTES

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


# Deciding byte by byte serves a file whose first accent comes a million lines in.
OR_CODE_PAGE = "mhe_traffic.windows_1252"
codecs.register_error(OR_CODE_PAGE, _as_windows_1252)


def encoding_of(start: bytes, code_page: str | None = None) -> str:
    """Return the encoding of a file that begins with `start`. Decode with `errors=OR_CODE_PAGE`.

    `code_page` is for files that are not evidently Unicode, so that one road can serve both kinds.
    """
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even = start[0:400:2]
    odd = start[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return code_page if code_page and (start.isascii() or not is_utf_8(start)) else "utf-8-sig"


def is_utf_8(start: bytes) -> bool:
    """Return whether the bytes are valid UTF-8, except perhaps for a last character cut short."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return False
    return True


def decode(content: bytes, code_page: str | None = None) -> str:
    """Return the text, with every kind of line end as a newline."""
    text = content.decode(encoding_of(content, code_page), errors=OR_CODE_PAGE)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").strip("\ufeff\x1a")


def read_text(path: PathLike) -> str:
    """Read a small text file, such as one of settings."""
    try:
        with Path(path).open("rb") as stream:
            content = stream.read(MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if len(content) > MAX_SETTINGS_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_SETTINGS_BYTES >> 20} MB for settings")
    return decode(content)
