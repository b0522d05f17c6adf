"""This module reads XML element by element. Entities are refused, never expanded."""

import io
from collections.abc import Iterator
from typing import TextIO
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import ParseError, iterparse

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.progress import Progress
from mhe_traffic.io.bytes.text import decode
from mhe_traffic.io.bytes.unpacking import File


def root_of(file: File) -> str | None:
    """Return the name of the outermost element: "" if there is none, and None if the file is not XML."""
    text = decode(file.start()).lstrip()
    if not text.startswith("<"):
        return None
    try:
        return next(_elements(io.StringIO(text), file.name)).tag
    except ParseError:
        return ""


def elements_of(file: File, progress: Progress = lambda share: None) -> Iterator[Element]:
    """Yield each element as it starts, with its attributes and without its children."""
    try:
        with file.text(progress=progress) as stream:
            yield from _elements(stream, file.name)
    except ParseError as error:
        raise InputError(f"{file.name}: the XML is damaged or cut short ({error})") from None


def _elements(stream: TextIO, name: str) -> Iterator[Element]:
    root = None
    try:
        for _, element in iterparse(stream, ["start"]):
            yield element
            root = element if root is None else root
            del root[:]  # or the whole tree would stay in memory
    except DefusedXmlException:
        raise InputError(f"{name} declares XML entities, which are never expanded; remove them") from None
