"""What a column's header says: whether it holds the time, and in which unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from aemf.data.table import Key, matches, plain_name

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SECONDS = r"s|secs?|sek|seg|se[ck][ou]nd\w*|segundos?|с|сек\w*|秒"
_SPELLINGS = {
    "s": _SECONDS,
    "ms": rf"(?:m|mill?i)(?:{_SECONDS})|мс|毫秒",
    "us": rf"(?:u|μ|mi[ck]ro)(?:{_SECONDS})|мкс",
    "ns": rf"(?:n|nano)(?:{_SECONDS})",
    "min": r"mins?|minut\w*|мин\w*|分",
    "h": r"h|hrs?|hours?|std|stunden?|heures?|horas?|ч",
    "d": r"d|days?|tage|jours|días",
}
_WORD, _BRACKETS = re.compile(r"[^\W\d_]+"), re.compile(r"[(\[{<]([^)\]}>]*)[)\]}>]")
#: In "seconds of day" or "ms since 1970", the end says from when time is counted.
_ORIGIN = re.compile(r"\b(?:of|since|from|after|past|into|seit)\b[^()\[\]]*")
_GLUED = re.compile(r"\b(timestamp|time|zeit|elapsed|t)(?=(?:[munμ]s|secs?|min|millis)\b)")
_SPLIT_PREFIX = re.compile(r"\b(m|u|μ|n|milli|micro|nano)[ -](?=sec)")
_FACTOR = re.compile(r"(?<![\w.,/^-])[x×*]? ?(10\^-?\d|1/\d+|\d*[.,]?\d+(?:e[+-]?\d+)?) ?$")
#: Outside of brackets, these hint at a unit that is not known, or at a factor on it.
_HINT = re.compile(
    r"\b(?:ticks?|jiffies|cs|ds|ps|(?:centi|deci|pico)\w*sec\w*|tenths?|hundredths?|thousandths?"
    r"|weeks?|months?|years?)\b|\b(?:m|cycles?|counts?|frames?|samples?|steps)\W*$"
    r"|(?:\bx|[×*/^]) ?\d"
)
#: Within them anything does, but these.
_NO_UNIT = re.compile(
    r"(?:\W|utc|gmt|local|unix|epoch|posix|rel(?:ative)?|abs(?:olute)?|elapsed|time|pc|host|sim)*"
)

_WORD_FOR_TIME = re.compile(
    r"(?:(?:elapsed|rel|relative|sim|unix|epoch)[ _]?)?"
    r"(?:time[ _]?stamps?|date[ _/]?time|time|zeit|temps|tiempo|elapsed|_time"
    r"|last[ _](?:changed|updated))(?P<rest>.*)"
)
_UNIT_AS_A_NAME = re.compile(
    r"(?:millis|micros|(?:milli|micro)?seconds|minutes|hours)(?:[ _](?:elapsed|of[ _]day|since.*))?"
)
#: Only in lower case, since T is as often a temperature.
_LETTER_T = re.compile(r"t(?P<rest>(?:[\W_].*)?)")


class Stated(NamedTuple):
    """What a header says: nothing, if `seconds` is None and it is not `doubtful`."""

    seconds: float | None = None
    doubtful: bool = False


def stated_unit(*headers: str) -> Stated:
    """By a column's name and its row of units, which must agree."""
    found = [_in_phrase(*phrase) for header in headers for phrase in _phrases(header)]
    sizes = {each.seconds for each in found if each.seconds is not None}
    if len(sizes) > 1 or any(each.doubtful for each in found):
        return Stated(doubtful=True)
    return Stated(sizes.pop() if sizes else None)


def _phrases(header: str) -> list[tuple[str, bool]]:
    """What is outside of brackets and what is in each, in plain words; and which of the two."""
    header = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z])|(?<=\bt)(?=[A-Z]{2})|(?<=[a-z])(?=[A-Z][a-z])|_", " ", header[:200]
    )
    text = _ORIGIN.sub("", _SPLIT_PREFIX.sub(r"\1", _GLUED.sub(r"\1 ", plain_name(header))))
    return [
        (_BRACKETS.sub(" ", text).strip(), False),
        *((x, True) for x in _BRACKETS.findall(text)),
    ]


def _in_phrase(phrase: str, bracketed: bool) -> Stated:
    words = list(_WORD.finditer(phrase))
    units = [(word, unit) for word in words if (unit := _unit_of(word[0]))]
    # A letter is a unit only at the end, or before a word for time: it is none in "S axis time".
    units = [
        (word, unit)
        for word, unit in units
        if bracketed or len(word[0]) > 1 or word is words[-1] or "elapsed" in phrase
    ]
    if not units:
        is_hint = not _NO_UNIT.fullmatch(phrase) if bracketed else _HINT.search(phrase)
        return Stated(doubtful=bool(is_hint))
    (word, unit), *others = units
    before, after = phrase[: word.start()], phrase[word.end() :]
    factor, size = _FACTOR.search(before), UNITS[unit]
    if factor is not None:
        before, size = before[: factor.start()], size * _number(factor[1])
    rest = f"{before} {after}"
    doubts = (
        others,
        not 0 < size < float("inf"),
        _HINT.search(rest),
        bracketed and re.search(r"[\d/]", rest),
        before[-1:].isdigit() or re.search(r"\d", after),  # as in "t10ms" or "ms 10"
        # "Time 2 ms" may be the second clock, and "day time" is no count of days.
        not bracketed and factor and not re.fullmatch(r"[0.,]*10*|1/\d+", factor[1]),
        word[0] == "day" and bool(after.strip()),
    )
    return Stated(doubtful=True) if any(doubts) else Stated(size)


def _unit_of(word: str) -> str | None:
    return next((unit for unit, form in _SPELLINGS.items() if re.fullmatch(form, word)), None)


def _number(text: str) -> float:
    if "/" in text:
        return 1 / (float(text[2:]) or float("inf"))
    return float(text.replace("10^", "1e").replace(",", "."))


def time_column(names: Sequence[str], signals: Sequence[Key]) -> str | None:
    """The one column that is named like a time and is none of the `signals`, if there is one."""
    taken = set[int]()
    for key in signals:
        taken |= set(matches(key, names)) if isinstance(key, str) else {key}
    found = [name for i, name in enumerate(names) if i not in taken and _is_a_time(name)]
    if len(found) > 1:
        found = [found[i] for i in matches("time", found)]
    return found[0] if len(found) == 1 else None


def _is_a_time(path: str) -> bool:
    """A word for time, a unit of time, or both. Of a nested name, the last part counts."""
    name = re.sub(r"^[\w.(){}]*\.(?=[^\W\d])", "", path.strip())
    if _UNIT_AS_A_NAME.fullmatch(plain_name(name)):
        return True
    found = _WORD_FOR_TIME.fullmatch(plain_name(name)) or _LETTER_T.fullmatch(name)
    if found is None:
        return False
    rest, unit = found["rest"].strip(" _"), stated_unit(name)
    is_one_term = re.fullmatch(r"[(\[].*[)\]]|/? ?(?:in )?[^\s_]+", rest) is not None
    return not rest or (is_one_term and (unit.seconds is not None or unit.doubtful))
