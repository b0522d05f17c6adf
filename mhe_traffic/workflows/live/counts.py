"""This module counts what became of a live feed's readings, and reports those that are skipped."""

from collections.abc import Callable

_LABELS = {
    "on_time": "on time",
    "late": "late but used",
    "too_late": "too late",
    "too_early": "too far ahead",
    "repeated": "repeated",
    "malformed": "malformed",
    "replayed": "from before the checkpoint",
}
_ALWAYS_REPORTED = 5  # the first so many of each kind


class ReadingCounter:
    """The counter keeps the number of readings of each kind. Printed, it lists them."""

    def __init__(self, note: Callable[[str], None]) -> None:
        self._note = note
        self.counts = dict.fromkeys(_LABELS, 0)

    def add(self, kind: str, message: str | None = None) -> None:
        """Count a reading. Report its message for the first few of a kind, the 10th, the 100th and so on."""
        self.counts[kind] += 1
        count = self.counts[kind]
        is_power_of_ten = str(count).rstrip("0") == "1"
        if message and (count <= _ALWAYS_REPORTED or is_power_of_ten):
            self._note(f"Skipped ({_LABELS[kind]}, {count:,} so far): {message}")

    def reclassify(self, count: int, kind: str, message: str) -> None:
        """Change the kind of `count` readings that seemed on time when they came."""
        for _ in range(min(count, self.counts["on_time"])):
            self.counts["on_time"] -= 1
            self.add(kind, message)

    def __str__(self) -> str:
        counted = [f"{count:,} {_LABELS[kind]}" for kind, count in self.counts.items() if count]
        return f"Readings: {', '.join(counted) or 'none'}."
