"""This module reads XML element by element. Entities are refused, never expanded."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any
from xml.sax import ContentHandler, SAXException
from xml.sax.xmlreader import InputSource

import defusedxml.sax
from defusedxml import DefusedXmlException

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.bytes.text import decode
from mhe_traffic.io.bytes.unpacking import File


class Element:
    """An element holds the tag, the line and the attributes that are being read."""

    def __init__(self, file_name: str) -> None:
        self._file_name = file_name
        self.tag = ""
        self.line = 0
        self.attributes: Mapping[str, str] = {}

    def get(self, name: str) -> str:
        """Return an attribute, or "" if it is missing."""
        return self.attributes.get(name, "")

    def text(self, name: str) -> str:
        """Return an attribute that must be there."""
        text = self.get(name)
        if not text:
            raise self.error(f"<{self.tag}> has no {name!r}")
        return text

    def number(self, name: str, otherwise: float | None = None) -> float:
        """Return an attribute as a number. SUMO may write a time as days:hours:minutes:seconds."""
        if otherwise is not None and not self.get(name):
            return otherwise
        text = self.text(name)
        try:
            parts = reversed(text.split(":"))
            value = sum(
                float(part) * scale for part, scale in zip(parts, (1, 60, 3600, 86_400), strict=False)
            )
        except ValueError:
            value = math.nan
        if not abs(value) < 1e10:
            raise self.error(f"{name} is {text[:40]!r}; it must be a number")
        return value

    def error(self, text: str) -> InputError:
        """Return an error that names the file and the element's line."""
        return InputError(f"{self._file_name}, line {self.line}: {text}")


def root_of(file: File) -> str | None:
    """Return the name of the outermost element, or None if the file is not XML."""
    text = decode(file.start).lstrip()
    if not text.startswith("<"):
        return None
    found = re.search(r"<([A-Za-z][\w.:-]*)", re.sub(r"(?s)<!--.*?(-->|$)", "", text))
    return found[1] if found else ""


def read_elements(file: File, visit: Callable[[Element], None]) -> None:
    """Call `visit` at the start of each element. The `Element` is reused between calls."""
    element = Element(file.name)
    parser = defusedxml.sax.make_parser()

    class Handler(ContentHandler):
        def startElement(self, name: str, attrs: Any) -> None:
            element.tag = name
            element.attributes = attrs
            element.line = parser.getLineNumber()
            visit(element)

    parser.setContentHandler(Handler())
    try:
        with file.text() as stream:
            source = InputSource()
            source.setCharacterStream(stream)
            parser.parse(source)
    except DefusedXmlException:
        raise InputError(
            f"{file.name} declares XML entities, which are never expanded; remove them"
        ) from None
    except SAXException as error:
        raise InputError(
            f"{file.name}, line {parser.getLineNumber()}: the XML is damaged or cut short "
            f"({error.getMessage()})"
        ) from None
