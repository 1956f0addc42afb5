"""The words with which headers name times and their parts."""

import re

TIME_WORDS = (
    r"(?:start|end|local|unix)?(?:date|time|datetime|stamp|timestamps?)|datum|(?:uhr)?zeit|zeitstempel|zeitpunkt|fecha"
    r"|epoch|unix|utc|von|bis|start|end"
)
END_WORDS = (
    r"end|ending|ende|bis|to|until|fin|stop|he|endtime|enddate"
    r"|(?:gmt|utc)?(?:interval|hour|period|time)end(?:ing|time)?"
)
PART_NAMES = {
    "year": r"year|jahr|année|año|anno|yyyy|yr",
    "month": r"month|monat|mois|mes|mese|mo",
    "day": r"day|tag|jour|día|dia|giorno|dy",
    "hour": (
        r"(?:delivery ?)?(?:hours?|stunde|heure|h?ora|uur|hr|he)(?: ?(?:ending|beginning|of day|h|utc|cet))?|time h"
    ),
    "minute": r"minutes?",
    "period": r"(?:settlement ?|trading ?|delivery ?)?(?:period|periode|periodo|interval|quarter|viertelstunde)",
}


def words_of(name: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold()))


def says(name: str, words: str) -> bool:
    return re.search(rf"\b(?:{words})\b", words_of(name)) is not None
