"""This module interprets the words with which files name directions, freeways and kinds of lane."""

import re
from collections.abc import Collection, Iterator

from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.units import squashed

_COMPASS = {"N": "north|nord|noord|norte", "S": "south|sud|sued|zuid|sur", "E": "east|ost|oost|este"}
_COMPASS |= {"W": "west|ouest|oeste"}
_DIRECTIONS = {letter: f"{letter.lower()}b?|(?:{words})(?:bound)?" for letter, words in _COMPASS.items()}
_DIRECTIONS |= {"rising": "rising|increasing|ascending", "falling": "falling|decreasing|descending"}
_OTHER_DIRECTIONS = "(?:in|out)bound|[io]b|(?:anti|counter)?clockwise|c?cw|positive|negative|[ns][ew]b?"
# American postmiles rise to the north and to the east.
RISING = {"N": True, "E": True, "rising": True, "S": False, "W": False, "falling": False}

_KINDS = {
    MAIN: "ml|ch|main(?:line|lanes?|carriageway)?|gp|general(?:purpose)?(?:lanes?)?|conventionalhighway"
    "|hauptfahrbahn|hoofdrijbaan",
    "on": "or|on(?:ramp)?|(?:entry|entrance)(?:ramp|sliproad)?",
    "off": "fr|off(?:ramp)?|exit(?:ramp|sliproad)?",
}
_OTHER_KINDS = (
    r"hv|ho[vt]\w*|(?:express|managed|reversible|tolllane|buslane)(?:lanes?|s)?|ff|fwyfwy|cd|coll\w*|connect\w+"
    r"|ramp|slip(?:road)?|frontage\w*"
)
_ALL_LANES = re.compile(r"(?i)all.*|total.*|tot|sum|summe|gesamt|both|combined|tous")
_SHOULDER = re.compile(
    r"(?i).*shoulder.*|hs|sh|bau|(?:stand|seiten|pannen)(?:streifen|spur)|vluchtstrook|emergency.*"
)
ALL_VEHICLES = "all"
_CLASSES = {
    ALL_VEHICLES: "total|tot|all|any(?:vehicle)?|kfz|gesamt|summe|sum|tous|combined",
    "car": "(?:passenger[ _]?)?cars?|pkw|light|lv|autos?",
    "van": "vans?|lgvs?|lfw|medium",
    "lorry": "(?:heavy[ _]?)?trucks?|lorry|lorries|lkw|hgvs?|heavy|hv|sv",
    "articulated": "semis?|artics?|articulated|sattel(?:kfz|zug)",
    "other": "others?|unclassified|unknown|sonstige",
    "bus": "bus(?:es|se)?|coach(?:es)?|psv",
    "motorcycle": "motor(?:cycle|bike)s?|krad",
    "": r"(?:class|category|cat|klasse|ogv)[ _]?\d\d?",  # each number is a class of its own
}
_CLASS_PATTERNS = {name: re.compile(words, re.IGNORECASE) for name, words in _CLASSES.items()}
_WITHIN_A_NAME = re.compile(r"(?<![A-Za-z])([NSEW]B|(?i:(?:north|south|east|west)bound))(?![A-Za-z])")
_WITH_DIRECTION = re.compile(r"(.*\d)[-_ ]*([NSEW])B?", re.IGNORECASE)


def direction_of(text: str | None) -> str:
    """Return N, S, E, W, rising or falling, however it is spelt; or else the text itself."""
    within = _WITHIN_A_NAME.findall(text or "")
    return _meaning(_DIRECTIONS, within[-1] if within else text) or text or ""


def directions_in(names: Collection[str]) -> dict[str, str]:
    """Return the direction in each name, such as Oak NB and Oak SB; or nothing, unless two are opposite."""
    directions = {name: direction_of(name) if _WITHIN_A_NAME.search(name) else "" for name in names}
    return directions if are_opposite(set(directions.values())) else {}


def are_opposite(directions: set[str]) -> bool:
    """Return whether any two of the directions are opposite."""
    return any({*pair} <= directions for pair in ("NS", "EW", ("rising", "falling")))


def kind_of(text: str | None) -> str:
    """Return main, on or off, however it is spelt; or else the text itself."""
    return _meaning(_KINDS, text) or text or MAIN


def lane_name(text: str | None) -> str | None:
    """Return a lane's name in lower case, or None for a row that holds all the lanes."""
    return None if text is None or _ALL_LANES.fullmatch(text) else text.casefold()


def is_shoulder(lane: str | None) -> bool:
    """Return whether a lane's name is that of a hard shoulder."""
    return bool(_SHOULDER.fullmatch(lane or ""))


def class_name(text: str | None) -> str | None:
    """Return a vehicle class's name in lower case, or None for a row that holds all the classes."""
    is_total = _meaning(_CLASSES, text) == ALL_VEHICLES
    return None if is_total else lane_name(text)


def classes_in(heading: str) -> Iterator[tuple[str, str]]:
    """Yield each vehicle class that a heading may name, with what is left of the heading without it."""
    for name, pattern in _CLASS_PATTERNS.items():
        for found in pattern.finditer(heading):
            yield name or squashed(found[0]), f"{heading[: found.start()]} {heading[found.end() :]}"


def are_classes(values: Collection[str]) -> bool:
    """Return whether most of the values are the names of vehicle classes."""
    return 2 * sum(_meaning(_CLASSES, value) is not None for value in values) > len(values) > 1


def freeway_and_direction(text: str | None) -> tuple[str, str]:
    """Split a name such as I5-N into the freeway I5 and the direction N."""
    found = _WITH_DIRECTION.fullmatch(text or "")
    return (found[1], found[2].upper()) if found else (text or "", "")


def is_same(role: str, a: str | None, b: str | None) -> bool:
    """Return whether two names mean the same freeway or direction, as I-5, I5 and 5 do."""
    if role == "direction":
        return squashed(direction_of(a)) == squashed(direction_of(b))
    names = [squashed(freeway_and_direction(text)[0]) for text in (a, b)]
    numbers = [re.sub(r"^[a-z]*0*", "", name) for name in names]
    return names[0] == names[1] or (numbers[0] == numbers[1] and any(name.isdecimal() for name in names))


def role_of_values(values: Collection[str], heading: str) -> str | None:
    """Return "direction", "kind" or "class" if a column with these distinct values has that role, or None."""
    spelt = set(map(squashed, values))
    directions = {direction_of(value) for value in values}
    if spelt and all(
        direction in _DIRECTIONS or re.fullmatch(_OTHER_DIRECTIONS, squashed(direction))
        for direction in directions
    ):
        # A lone N may as well mean "no".
        unambiguous = min(map(len, spelt)) > 1 or are_opposite(directions)
        return "direction" if unambiguous else None
    kinds = [kind_of(value) for value in values]
    known = sum(kind in _KINDS or bool(re.fullmatch(_OTHER_KINDS, squashed(kind))) for kind in kinds)
    named_as_kind = bool(re.search("type|kind", heading, re.IGNORECASE))
    if MAIN in kinds:
        fits = named_as_kind or 2 * known >= len(kinds)
    else:
        fits = named_as_kind and 0 < known == len(kinds)
    if fits and "veh" not in heading.lower():
        return "kind"
    return "class" if are_classes(values) else None


def _meaning(patterns: dict[str, str], text: str | None) -> str | None:
    spelt = squashed(text or "")
    return next((word for word, usual in patterns.items() if re.fullmatch(usual, spelt)), None)
