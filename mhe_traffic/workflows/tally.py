"""Counts what became of the lines of a feed, and tells of the irregular ones without flooding a log."""

from collections.abc import Callable

_WORDS = {
    "on_time": "on time",
    "late": "late but used",
    "too_late": "too late",
    "too_early": "too far ahead",
    "repeated": "repeated",
    "malformed": "malformed",
    "replayed": "from before the checkpoint",
}
_TOLD_IN_FULL = 5


class Tally:
    def __init__(self, note: Callable[[str], None]) -> None:
        self._note = note
        self.counts = dict.fromkeys(_WORDS, 0)

    def add(self, kind: str, message: str | None = None) -> None:
        """The message is passed on for the first few of a kind, then for the 10th, the 100th and so on."""
        count = self.counts[kind] = self.counts[kind] + 1
        if message and (count <= _TOLD_IN_FULL or str(count).rstrip("0") == "1"):
            self._note(f"Skipped ({_WORDS[kind]}, {count:,} so far): {message}")

    def withdraw(self, count: int, kind: str, message: str) -> None:
        """For readings that seemed on time when they came."""
        for _ in range(min(count, self.counts["on_time"])):
            self.counts["on_time"] -= 1
            self.add(kind, message)

    def __str__(self) -> str:
        counted = [f"{count:,} {_WORDS[kind]}" for kind, count in self.counts.items() if count]
        return f"Readings: {', '.join(counted) or 'none'}."
