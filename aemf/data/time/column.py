"""Tell the column of time stamps by its name."""

import re
from collections.abc import Sequence

from aemf.data.names import Key, matches, plain_name
from aemf.data.time.units import stated_unit

_WORD_FOR_TIME = re.compile(
    r"(?:(?:elapsed|rel|relative|sim|unix|epoch)[ _]?)?"
    r"(?:time[ _]?stamps?|date[ _/]?time|time|zeit|temps|tiempo|elapsed)(?P<rest>.*)"
)
_UNIT_AS_A_NAME = re.compile(
    r"(?:millis|micros|(?:milli|micro)?seconds|minutes|hours)(?:[ _](?:elapsed|of[ _]day|since.*))?"
)
#: Only in lower case, since T is as often a temperature.
_LETTER_T = re.compile(r"t(?P<rest>(?:[\W_].*)?)")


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
