"""This module prints notes on standard error."""

import sys

from mhe_traffic.core.errors import Caution


def say(*lines: str) -> None:
    """Print each line on standard error, and mark the cautions."""
    for line in lines:
        prefix = "Caution: " if isinstance(line, Caution) else ""
        print(prefix + line, file=sys.stderr)
