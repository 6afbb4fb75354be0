"""Convert dates to ISO 8601 from the ways in which people and spreadsheets write them."""

import re

import pandas as pd

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_UNAMBIGUOUS_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
    rf"(?P<day>\d\d?)[-. /]+(?P<month>{_MONTH_NAME})[-, /]+(?P<year>\d{{4}})",
    rf"(?P<month>{_MONTH_NAME}) (?P<day>\d\d?),? (?P<year>\d{{4}})",
)
#: The day or the month may come first. `format` gives the first two groups their names.
_AMBIGUOUS_DATE = r"(?P<{}>\d\d?)[-/](?P<{}>\d\d?)[-/](?P<year>\d{{4}})"
_TIME_OF_DAY = r"(?:[T ,_]+(?P<hour>\d\d?)(?P<rest>:[\d:.,]+) ?(?P<half>[AP]M)? ?(?P<zone>.*))?"
_ISO_OR_EMPTY = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)?|"


def as_iso(texts: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Convert a column of dates and times to ISO 8601.

    Whether 3/4/2017 has its day first is settled by a number above 12 anywhere in the column.

    Returns:
        The texts, of which those in no known form are unchanged, and a mask of those whose order of
        day and month could not be settled.

    >>> as_iso(pd.Series(["19 Nov 2017 3:44:02,5 PM", "3/4/2017 1:00", "13/4/2017"]))[0].tolist()
    ['2017-11-19T15:44:02.5', '2017-04-03T01:00', '2017-04-13']
    """
    not_iso = texts[~texts.str.fullmatch(_ISO_OR_EMPTY)]
    numbers = not_iso.str.extract("^" + _AMBIGUOUS_DATE.format("first", "second")).astype(float)
    day_first = (numbers["first"] > 12).any()
    month_first = (numbers["second"] > 12).any()
    order_matters = numbers["first"].notna() & (numbers["first"] != numbers["second"])
    ambiguous = order_matters & (day_first == month_first)
    order = ("day", "month") if day_first else ("month", "day")
    date_patterns = (*_UNAMBIGUOUS_DATES, _AMBIGUOUS_DATE.format(*order))
    patterns = [re.compile(date + _TIME_OF_DAY, re.I) for date in date_patterns]
    converted = texts.copy()
    converted[not_iso.index] = [_to_iso(text, patterns) for text in not_iso]
    return converted, ambiguous.reindex(texts.index, fill_value=False)


def _to_iso(text: str, patterns: list[re.Pattern[str]]) -> str:
    """Convert one text by the first pattern that fits it, or else return it unchanged."""
    matches = (pattern.fullmatch(text) for pattern in patterns)
    match = next(filter(None, matches), None)
    if not match:
        return text
    month = match["month"].lower()
    month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    date = f"{match['year']}-{month_number:02d}-{int(match['day']):02d}"
    if not match["hour"]:
        return date
    hour = int(match["hour"])
    if match["half"]:
        hour %= 12
        if match["half"].upper() == "PM":
            hour += 12
    zone = re.sub("^(UTC|GMT|Z)", "", match["zone"].upper())
    return f"{date}T{hour:02d}{match['rest'].replace(',', '.')}{zone}"
