"""One time stamp: its clock, and the day that the rest of it names, with dateutil for words.

A log has far fewer days than rows, so that the slow reading of a date is seldom needed.
"""

import functools
import math
import re
from datetime import datetime, timedelta

HOUR = 3_600_000_000
"""In microseconds, whole numbers of which keep the intervals between dates exact."""
DAY = 24 * HOUR
CLOCK = "@"
"""What stands for the clock in the rest of a stamp."""

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONES |= {"AKST": -9, "AKDT": -8, "HST": -10, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONES |= {"WET": 0, "WEST": 1, "JST": 9, "AEST": 10, "AEDT": 11, "UTC": 0, "GMT": 0, "Z": 0}
ZONE = re.compile("|".join(_ZONES))
_ZONE_AFTER_CLOCK = re.compile(
    rf"(?:(?<=\d)[Tt_])?@\s*(?P<name>(?:(?i:{ZONE.pattern})|[A-Z]{{2,4}}T|MSK|WIB)\b)?"
    r"(?:(?P<sign>[+-])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?(?: [A-Z]{3,4}| ?[(\[].*[)\]])?)?"
)
TIME_OF_DAY = re.compile(
    r"(?<![\d:])(\d{1,6}): ?([0-5]?\d)(?:: ?([0-5]?\d))?([.,]\d+)?(?![\d:])"
    r"(?:\s*([ap])\.?m\b\.?)?",
    re.IGNORECASE,
)
DAYS = re.compile(r"(?:(-?\d{1,6}) days?,? ?\+?)?@|(-?\d{1,6}) days?")
"""The rest of a duration, as pandas and Python write it, or of a time of day."""
_ISO_DAY = r"[12]\d{3}(?:[01]\d[0-3]\d|-\d\d-\d\d|-?W\d\d-?\d|-\d{3}|\d{3}(?=T))"
_NO_COLONS = re.compile(
    rf"({_ISO_DAY}|(?=T\d{{6}}))[T_ -]?([0-2]\d)(\d\d)?"
    r"(\d\d(?:[.,]\d+)?)?(Z|(?<=\d)[+-]\d\d(?::?\d\d)?)?"
)
_FIELD = re.compile(rf"\d+|(?<![a-z]){_MONTH}", re.IGNORECASE)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.IGNORECASE)
_NUMERIC = re.compile(r"\d{1,4}[-/. ] ?\d\d?[-/. ] ?\d{1,4}(?:[.,]| at| -)?")
_YEAR = r"(?P<year>[12]\d{3})"
_PERIODS = (
    rf"{_YEAR}(?:[-/]|[- ]?M|\.?(?=\d\d))(?P<month>0?[1-9]|1[0-2])",
    rf"(?P<month>0?[1-9]|1[0-2])[-/]{_YEAR}",
    rf"{_YEAR}[-/ ]?(?P<month>{_MONTH})",
    rf"(?P<month>{_MONTH})[-/., ]{{0,2}}{_YEAR}",
    rf"(?P<month>{_MONTH})-(?P<year>\d\d)",
    rf"{_YEAR}[-/: ]?Q(?P<quarter>[1-4])",
    rf"Q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
    rf"{_YEAR}[- ]?[HS](?P<half>[12])",
    rf"{_YEAR}[- ]?W(?P<week>[0-5]?\d)",
)
# No digit; a delimiter; or a number, unless its 14 digits may run from the year to the second.
_NO_TIME = re.compile(r"^\D*$|[;|\t]|(?<!\d\d),\d|^(?!(?:19|20)\d{12}\b)[-+]?\d*[.,]?\d*$")
_EPOCH = datetime(1970, 1, 1)


def is_time(cell: str) -> bool:
    """Whether a cell is a date, a time of day or a duration, and could be nothing else."""
    cell = cell.strip()
    if len(cell) > 100 or _NO_TIME.search(cell):
        return False
    rest, clock = split_clock(cell)
    days = (midnight(rest, order)[0] for order in orders_of(rest))
    return bool(DAYS.fullmatch(rest)) or any(not math.isnan(day + clock) for day in days)


def split_clock(cell: str) -> tuple[str, float]:
    """The stamp with `CLOCK` in place of its clock, and the clock's microseconds, or NaN."""
    if basic := _NO_COLONS.fullmatch(cell):
        cell = f"{basic[1]} {basic[2]}:{basic[3] or 0}:{basic[4] or 0}{basic[5] or ''}".strip()
    if not (match := TIME_OF_DAY.search(cell)):
        return cell, math.nan if CLOCK in cell else 0
    rest = cell[: match.start()] + CLOCK + cell[match.end() :]
    hour, minute, second, fraction, half = match.groups()
    if fraction and not (second or half):
        # A stopwatch shows minutes and seconds.
        hour, minute, second = "0" if rest == CLOCK else "99", hour, minute
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    # Some loggers end the day at 24:00, but only a duration runs on.
    if hours > 24 and rest != CLOCK:
        return rest, math.nan
    seconds = 3600 * hours + 60 * int(minute) + int(second or 0)
    return rest, seconds * 1_000_000 + (int(fraction[1:7].ljust(6, "0")) if fraction else 0)


def orders_of(rest: str) -> tuple[str, ...]:
    """The orders in which a date may give its day, month and year, from the most usual."""
    fields = _FIELD.findall(_ZONE_AFTER_CLOCK.sub(" ", rest))
    if len(fields) != 3 or not fields[0].isdecimal():
        return ("mdy",)
    if len(fields[0]) > 2:
        return ("ymd",)
    return ("dmy",) + ("mdy",) * fields[1].isdecimal() + ("ymd",) * (len(fields[2]) <= 2)


@functools.lru_cache(2**13)
def midnight(rest: str, order: str) -> tuple[float, bool]:
    """When a stamp's day began, in microseconds since 1970 or NaN, and whether it has a zone."""
    shift, zoned, date = timedelta(), False, rest
    if zone := _ZONE_AFTER_CLOCK.search(rest):
        name, zoned = (zone["name"] or "").upper(), bool(zone["name"] or zone["sign"])
        # Of a zone that is not listed, only the hour of daylight saving changes an interval.
        shift = timedelta(hours=_ZONES.get(name, name.endswith("DT")))
        if zone["sign"]:
            shift = timedelta(hours=int(zone["hours"]), minutes=int(zone["minutes"] or 0))
            shift = -shift if zone["sign"] == "-" else shift
        date = f"{rest[: zone.start()]} {rest[zone.end() :]}".strip()
    try:
        day = _period(rest) or _day(date, order if order in orders_of(rest) else orders_of(rest)[0])
        return (day - shift - _EPOCH) / timedelta(microseconds=1), zoned
    except (ValueError, OverflowError):
        return math.nan, zoned


def full_year(text: str) -> int:
    """Two digits stand for a year from 1969 to 2068, as in POSIX."""
    return int(text) if len(text) > 2 else 1969 + (int(text) - 69) % 100


def _day(date: str, order: str) -> datetime:
    if re.fullmatch(r"\d{4}-?\d{3}|\d{8}|\d{4}-?W\d\d-?\d", date):
        from dateutil.parser import isoparse

        return isoparse(date)
    # Left to itself, dateutil fills in what a date lacks, and swaps a day with a month.
    date = _WEEKDAY.sub("", date).strip(" ,")
    fields = dict(zip(order, _FIELD.findall(date), strict=True))
    year, day = full_year(fields["y"]), int(fields["d"])
    if len(fields["y"]) in (2, 4) and _NUMERIC.fullmatch(date):
        return datetime(year, int(fields["m"]), day)
    if len(fields["y"]) in (2, 4) and fields["m"].isalpha():
        from dateutil.parser import parse

        date = re.sub(r"[-/.]", " ", date).replace(fields["m"], fields["m"][:3])
        moment = parse(date, dayfirst=order == "dmy", yearfirst=order == "ymd", default=_EPOCH)
        if moment.day == day:
            return datetime(year, moment.month, day)
    raise ValueError(date)


def _period(text: str) -> datetime | None:
    """The start of a week, a month, a quarter or a half year."""
    for match in filter(None, (re.fullmatch(form, text, re.IGNORECASE) for form in _PERIODS)):
        part = match.groupdict()
        if "week" in part:
            return datetime.fromisocalendar(int(part["year"]), int(part["week"]), 1)
        month = 3 * int(part.get("quarter", 1)) + 6 * int(part.get("half", 1)) - 8
        return _day(f"{part['year']} {part.get('month', month)} 1", "ymd")
    return None
