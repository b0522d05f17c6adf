"""This module reads the attributes of SUMO's elements, with errors that say which element is at fault."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.progress import Progress
from mhe_traffic.io.bytes.unpacking import File
from mhe_traffic.io.bytes.xml_file import elements_of


class Element(NamedTuple):
    """An element has a tag and attributes."""

    file_name: str
    tag: str
    attributes: Mapping[str, str]

    def get(self, name: str) -> str:
        """Return an attribute, or "" if it is missing."""
        return self.attributes.get(name, "")

    def text(self, name: str) -> str:
        """Return an attribute that must be there."""
        if text := self.get(name):
            return text
        raise self.error(f"it has no {name!r}")

    def number(self, name: str, otherwise: float | None = None) -> float:
        """Return an attribute as a number. SUMO may write a time as days:hours:minutes:seconds."""
        if otherwise is not None and not self.get(name):
            return otherwise
        text = self.text(name)
        try:
            parts = zip(reversed(text.split(":")), (1, 60, 3600, 86_400), strict=False)
            value = sum(float(part) * scale for part, scale in parts) if ":" in text else float(text)
        except ValueError:
            value = math.nan
        if not abs(value) < 1e10:
            raise self.error(f"{name} is {text[:40]!r}; it must be a number")
        return value

    def error(self, text: str) -> InputError:
        """Return an error that names the file and the element."""
        marks = "".join(
            f" {name}={self.get(name)[:40]!r}" for name in ("id", "begin", "time") if self.get(name)
        )
        return InputError(f"{self.file_name}, <{self.tag}{marks}>: {text}")


def read_elements(
    file: File, visit: Callable[[Element], None], progress: Progress = lambda share: None
) -> None:
    """Call `visit` at the start of each element."""
    for element in elements_of(file, progress):
        visit(Element(file.name, element.tag, element.attrib))
