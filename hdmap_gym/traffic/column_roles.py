"""What a header or a label says about traffic: a site, a direction, a class, a whole."""

import re
from collections.abc import Sequence

from hdmap_gym.tables.cell_text import fold

SITE = re.compile(
    r"(nb )?(count(ing)? ?point|site|station|location|detector|sensor|counter|segment|scats( site)?"
    r"|standort|zählstelle|zst|messstelle|compteur|estación|meetpunt|telpunt)"
    r" ?(id|no\.?|nr\.?|number|name|code)?"
)
DIRECTION = re.compile(
    r"((travel|traffic|flow|cardinal|compass|lane) ?)?"
    r"(direction|dir|(fahrt)?richtung|sens|sentido|direzione|(rij)?richting)\b.*"
)
CLASS = re.compile(r"class|klasse|categor|^((vehicle|veh) ?)?(type|kind)$|^vehicle$|fahrzeug")
COUNT = re.compile(r"n|((vehicle|traffic|total) )?(count|volume|flow|total)s?|vehicles|anzahl")
LANE = re.compile(r".*(lane|channel|spur|fahrstreifen|voie|carril|corsia|rijstrook|approach).*")
# Rows of different periods are never to be added up.
YEAR = re.compile(r"(\w+ )?(year|yr|jahr|ann[eé]e|año|anno|jaar)")
PERIOD = re.compile(
    rf"{YEAR.pattern}|(?!.*\bp(er|ro) )(\w+ )?(month|monat|mois|week|season|quarter|date|datum|day"
    r"|weekday|day ?type|hour|time)( of \w+)?"
)

_WHOLE = re.compile(
    r"(grand )?total[et]?s?( (volume|traffic|count|flow))?|totaal|sum|summe|gesamt|querschnitt"
    r"|comb(ined)?|tous|toutes|ambos|ambas"
    r"|(both|all|alle|beide|combined|total)( (directions?|dirs?|ways|lanes|classes|vehicles"
    r"|richtungen))?|(two|2|bi)[ -]?(way|directional)|(les )?deux sens"
)
_BEARINGS = {
    "N": "n|north|nord|norden|norte|noord",
    "S": "s|south|süd|süden|sud|sur|zuid",
    "E": "e|east|ost|osten|est|este|oost",
    "W": "w|west|westen|ouest|oeste|ovest",
    **{
        f"{first[0]}{second[0]}".upper(): f"{first[0]}{second[0]}|{first}[ -]?{second}"
        for first in ("north", "south")
        for second in ("east", "west")
    },
}
MOST_DIRECTIONS = 100
_OPPOSITES = (
    *("N|S", "E|W", "NE|SW", "NW|SE", "1|2", "0|1", "a|b", "r1|r2", "in|out", "inbound|outbound"),
    *("up|down", "pos|neg", "positive|negative", "+|-", "left|right", "forward|backward"),
    *("clockwise|anticlockwise", "cw|ccw", "einwärts|auswärts", "stadteinwärts|stadtauswärts"),
)


def direction_of(label: str) -> str:
    """One spelling of a direction: "N" for "NB" and "Northbound"; else the label, folded."""
    word = fold(label)
    for bearing, names in _BEARINGS.items():
        if re.fullmatch(rf"({names})([ /-]?(b|bd|bound))?", word):
            return bearing
    return word


def is_bearing(direction: str) -> bool:
    return direction in _BEARINGS


def are_opposite(one: str, other: str) -> bool:
    return f"{one}|{other}" in _OPPOSITES or f"{other}|{one}" in _OPPOSITES


def holds_directions(title: str, labels: Sequence[str]) -> bool:
    """Whether a column with that header and those values gives directions of travel."""
    if len(labels) > MOST_DIRECTIONS or CLASS.search(fold(title)):
        return False
    bearings = sum(is_bearing(direction_of(label)) for label in labels)
    return bool(DIRECTION.fullmatch(fold(title))) or 2 * bearings > len(labels)


def _joins_the_others(label: str, labels: set[str]) -> bool:
    """Whether the label lists all the others, as "1+2" does beside "1" and "2"."""
    joined = set(map(fold, re.split(r"[+&]|\b(?:and|und|et)\b", fold(label))))
    return len(joined) > 1 and joined == set(map(fold, labels - {label}))


def whole_labels(title: str, labels: Sequence[str]) -> set[str]:
    """Those of a column's labels that stand for all its others together, as "Both" does."""
    found = {label for label in labels if _WHOLE.fullmatch(fold(label))}
    if len(labels) <= MOST_DIRECTIONS:
        found |= {label for label in labels if _joins_the_others(label, set(labels) - found)}
    if not holds_directions(title, labels):
        return found
    worded = {label for label in labels if re.search(r"\b(combined|both)\b", fold(label))}
    found |= worded if len(worded) == 1 else set()
    directions = {label: direction_of(label) for label in labels}
    rest = {label for label in labels if label and not is_bearing(directions[label])} - found
    for label in rest:
        word = fold(label)
        ways = re.split(r" ?(?:[+&/,-]|\band\b) ?", word) if len(word) > 2 else list(word)
        both = len(ways) == 2 and "-".join(ways[::-1]) not in directions.values()
        both = both and word[::-1] not in directions.values()  # NS beside SN is from north to south
        ways = list(map(direction_of, ways))
        if both and is_bearing(ways[0]) and are_opposite(*ways):
            found.add(label)
    if any(map(is_bearing, directions.values())) and "a" not in directions.values():
        # Beside compass points, these letters stand for combined, both and total.
        found |= {label for label in rest if fold(label) in ("c", "b", "t")}
    return found
