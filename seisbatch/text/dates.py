"""Dates as people and spreadsheets spell them, brought to ISO 8601."""

import re

import pandas as pd

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_ORDERS = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
    rf"(?P<day>\d\d?)[-. /]+(?P<month>{_NAMED})[-, /]+(?P<year>\d{{4}})",
    rf"(?P<month>{_NAMED}) (?P<day>\d\d?),? (?P<year>\d{{4}})",
)
_EITHER = r"(?P<{}>\d\d?)[-/](?P<{}>\d\d?)[-/](?P<year>\d{{4}})"
_CLOCK = r"(?:[T ,_]+(?P<hour>\d\d?)(?P<rest>:[\d:.,]+) ?(?P<half>[AP]M)? ?(?P<zone>.*))?"
_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)?|"


def as_iso(texts: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The texts, mended where they can be, and which of them are ambiguous.

    Whether 3/4/2017 has its day first is settled by a number above 12 anywhere in the column.

    >>> as_iso(pd.Series(["19 Nov 2017 3:44:02,5 PM", "3/4/2017 1:00", "13/4/2017"]))[0].tolist()
    ['2017-11-19T15:44:02.5', '2017-04-03T01:00', '2017-04-13']
    """
    odd = texts[~texts.str.fullmatch(_ISO)]
    pairs = odd.str.extract("^" + _EITHER.format("first", "second")).astype(float)
    day_first, month_first = ((pairs[name] > 12).any() for name in ("first", "second"))
    unsure = (
        pairs["first"].notna() & (pairs["first"] != pairs["second"]) & (day_first == month_first)
    )
    either = _EITHER.format(*(("day", "month") if day_first else ("month", "day")))
    patterns = [re.compile(order + _CLOCK, re.I) for order in (*_ORDERS, either)]
    mended = texts.copy()
    mended[odd.index] = [_mend(text, patterns) for text in odd]
    return mended, unsure.reindex(texts.index, fill_value=False)


def _mend(text: str, patterns: list[re.Pattern[str]]) -> str:
    if not (found := next((m for pattern in patterns if (m := pattern.fullmatch(text))), None)):
        return text
    month = found["month"].lower()
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    date = f"{found['year']}-{number:02d}-{int(found['day']):02d}"
    if not found["hour"]:
        return date
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].upper() == "PM")
    zone = re.sub("^(UTC|GMT|Z)", "", found["zone"].upper())
    return f"{date}T{hour:02d}{found['rest'].replace(',', '.')}{zone}"
