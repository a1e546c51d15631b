"""The words, times and numbers of a count sheet."""

import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache

HEADINGS_DEG = {"NB": 0, "NEB": 45, "EB": 90, "SEB": 135, "SB": 180, "SWB": 225, "WB": 270, "NWB": 315}
TURNS_DEG = {"L": -90, "T": 0, "R": 90, "U": 180, "HL": -135, "BL": -45, "BR": 45, "HR": 135}
ALL = "all"  # the kind of vehicle of a total
NOT_TRAFFIC = "not traffic"  # the kind of walkers and cyclists, and of what a detector could not place

_POINT = r"(north ?east|north ?west|south ?east|south ?west|north|south|east|west|ne|nw|se|sw|n|s|e|w)"
_TURNS = {
    "HL": "(hard|sharp) left|hl",
    "HR": "(hard|sharp) right|hr",
    "BL": "(bear|slight|half) left|bl",
    "BR": "(bear|slight|half) right|br",
    "U": "u ?turns?|ut?",
    "L": "lefts?|lt?",
    "R": "rights?|rt?|rtor|rgt",
    "T": "through|thru|straight( on| ahead)?|ahead|thr?|t",
}
_KINDS = {
    NOT_TRAFFIC: r"(?!.*(cars|trucks|vehicles|motor))(\w+ ){0,2}"
    r"(peds?|pedestrians?|crosswalks?|bikes?|bicycles?|cyclists?|p(edal)? ?cycles?|pcl|unassigned)( \w+){0,2}",
    ALL: "(total|all)s?( motor)?( veh| vehicles| classes| traffic| volume)?|combined",
    "motor": "(cars?|lights?|mediums?|heav(y|ies)|bus(es)?|motor ?(cycle|bike)s?|lorries|vans?|taxis?"
    "|lgv|hgv|ogv ?[12]?|psv|mcl)( goods)?( vehicles)?|.*trucks?",
}
_ROLES = {
    "site": "(junction|intersection|int|site|node|signal|tls|location|study)( ?(id|name|no|number|code))?",
    "day": "(count |start |survey )?(date|day)",
    "end": "(time |interval |period |hour )?(end|ending|until)( time)?",
    "begin": "(date ?|start |begin )?time( ?stamp| of day)?|(time |15 min )?(interval|period|bin)( start| starting)?"
    "|(time |hour )?(start|starting|begin|beginning)|hour",
    "from": "(from|entry|origin)( (edge|road|link|arm|leg))?( id)?|leg|arm",
    "to": "(to|exit|destination)( (edge|road|link|arm|leg))?( id)?",
    "direction": "(travel |approach )?(direction|dir|heading|bound)( of travel)?",
    "approach": "(approach|edge|road|link|street)( ?(id|name))?",
    "turn": "turn|(turning |turn )?(movement|mvmt|manoeuvre|maneuver)|turn (type|direction)",
    "kind": "(vehicle |veh )?(class|type)|classification|mode",
    "lane": "lane( id| no| number)?",
    "count": "((vehicle|veh|traffic|total) )?(counts?|volume|vol|flow)|vehicles|veh|entered",
}
_UNIT = re.compile(r" (s|sec|seconds|h|hh mm|veh|vehicles|(veh|vehicles) (per )?(h|hr|hour|\d+ ?min)|vph)$")
_PER_HOUR = re.compile(r"\b(vph|(veh|vehicles) (per )?(h|hr|hour))$")
_SUMMARY = re.compile(r"\b((sub ?|grand ?)?totals?|sum|summe|peak|phf|average|mean|percent)\b|^all\b")
_CLOCK = re.compile(r"(?<![\d.:/])(\d\d?)[:.h](\d\d)(?::(\d\d)(?:\.\d+)?)?(?![\d.:/]) ?(?:([ap])\.?m\b)?", re.I)
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./-]\d\d?[./-](\d{4}|\d\d\b)")
_TIME_ZONE = re.compile(r"(?<=:\d\d:\d\d)[+-]\d\d:\d\d$")
_GROUPED = re.compile(r"[1-9]\d{0,2}([, '’]\d{3})+(\.\d+)?")
_DECIMAL = re.compile(r"\d+([.,](\d{0,2}|\d{4,}))?|\d(\.\d+)?[eE]\+?\d\d?")  # 1.234 may be either


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """Its words in lower case, with no accents or punctuation."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    unaccented = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", unaccented))


def bare_id(name: str) -> str:
    """`J3` for `Junction J3`."""
    return re.sub(r"(?i)^(junction|intersection|signal|node) ", "", name)


def _first_match(patterns: dict[str, str], words: str) -> str:
    return next((name for name, pattern in patterns.items() if re.fullmatch(pattern, words)), "")


@lru_cache(maxsize=4096)
def role_of(header: str) -> str:
    """What a column with this header holds, if it is one that we know."""
    words = plain(header)
    return _first_match(_ROLES, _UNIT.sub("", words)) or ("count" if _PER_HOUR.fullmatch(words) else "")


def is_per_hour(header: str) -> bool:
    return bool(_PER_HOUR.search(plain(header)))


def is_summary(text: str) -> bool:
    return "%" in text or bool(_SUMMARY.search(plain(text)))


def compass_heading(text: str, is_origin: bool = False) -> str:
    """NB for `north` or `N`, or SB if the traffic comes from there. Empty for any other text."""
    if not re.fullmatch(_POINT, plain(text)):
        return ""
    heading = re.sub("orth|outh|ast|est| ", "", plain(text)).upper() + "B"
    return heading.translate(str.maketrans("NSEW", "SNWE")) if is_origin else heading


@lru_cache(maxsize=4096)
def facts_in(text: str) -> dict[str, str]:
    """The approach, turn and kind of vehicle that a label such as `NBL`, `From north` or `Trucks` names."""
    words = plain(text)
    if kind := _first_match(_KINDS, words):
        return {"kind": words if kind == "motor" else kind}
    if (code := re.fullmatch("(ne|nw|se|sw|n|s|e|w)b?([ltru])", words)) and text.isupper():
        words = f"{code[1]}b {code[2]}"
    words = re.sub(r"\b([nsew]b)(?=[ltru])", r"\1 ", words)
    facts = {}
    if found := re.search(rf"\b{_POINT} ?(?:b|bd|bound)\b", words):
        facts["approach"] = compass_heading(found[1])
    elif found := re.search(rf"\bfrom (?:the )?{_POINT}\b|\b{_POINT} (?:leg|arm|approach)\b", words):
        facts["approach"] = compass_heading(found[1] or found[2], is_origin=True)
    rest = words[found.end() :].strip() if found else words
    if turn := _first_match(_TURNS, re.sub(r"(?<!\bu) turns?| on red| count| vol\w*|^turn ", "", rest)):
        facts["turn"] = turn
    elif found and (kind := _first_match(_KINDS, rest)):
        facts["kind"] = rest if kind == "motor" else kind
    if re.search("rtor|on red", rest):
        facts["lane"] = "on red"  # which adds to the other right turns
    return facts


def date_in(text: str) -> str:
    """As written. Days are only told apart, so the order of day and month does not matter."""
    found = _DATE.search(text)
    return found[0] if found else ""


@lru_cache(maxsize=4096)
def times_in(text: str) -> tuple[float, ...]:
    """Seconds from midnight: one for `4:15 PM`, and two for `16:15-16:30`."""
    clocks = _CLOCK.findall(_DATE.sub(" ", _TIME_ZONE.sub("", text)))
    times_s = []
    for hour, minute, second, half in clocks:
        if int(hour) > 24 or int(minute) > 59:
            return ()
        half = (half or clocks[-1][3]).lower()
        hours = int(hour) % 12 + (12 if half == "p" else 0) if half else int(hour)
        times_s.append(3600.0 * hours + 60 * int(minute) + int(second or 0))
    if len(clocks) == 2 and clocks[1][3] and not clocks[0][3] and times_s[0] > times_s[1]:  # 11:45-12:00 PM
        times_s[0] = (times_s[0] + 43_200) % 86_400
    if not clocks and re.fullmatch(r"\d{4}-\d\d-\d\d", text):  # a workbook's midnight
        return (0.0,)
    return tuple(times_s)


def read_times(texts: Collection[str]) -> dict[str, tuple[float, ...]]:
    """Of one sheet. What a bare number means depends on the others, and one that is unclear has no times."""
    times_s = {text: times_in(text) for text in texts}
    numbers = {text: float(text.replace(",", ".")) for text in texts if re.fullmatch(r"\d+([.,]\d+)?", text)}
    values = numbers.values()
    if all(value % 300 == 0 for value in values) and not any(re.match(r"0\d", text) for text in numbers):
        times_s |= {text: (value,) for text, value in numbers.items()}
    elif any(re.search(r"[.,]\d{4}", text) for text in numbers):  # a spreadsheet's days and their fractions
        times_s |= {text: (60.0 * round(value % 1 * 1440),) for text, value in numbers.items()}
    elif all(value % 5 == 0 for value in values):
        times_s |= {text: times_in(f"{value // 100:.0f}:{value % 100:02.0f}") for text, value in numbers.items()}
    for text in texts:
        if re.fullmatch(r"\d{3,4} ?[-–] ?\d{3,4}", text):
            times_s[text] = times_in(re.sub(r"(\d\d)\b", r":\1", text))
    return times_s


def number_in(text: str) -> float | None:
    if _GROUPED.fullmatch(text):
        return float(re.sub("[^0-9.]", "", text))
    return float(text.replace(",", ".")) if _DECIMAL.fullmatch(text) else None
