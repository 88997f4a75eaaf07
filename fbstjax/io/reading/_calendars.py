"""The dates and times of SPSS and Stata, which store them as numbers with a display format."""

import re
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from functools import partial
from typing import Any

_SPSS_ORIGIN, _STATA_ORIGIN = datetime(1582, 10, 14), datetime(1960, 1, 1)
_PERIODS_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
# The moments that follow a leap second, which Stata's %tC counts.
_LEAPS = sorted(
    [datetime(year, 7, 1) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997)]
    + [datetime(year, 7, 1) for year in (2012, 2015)]
    + [datetime(year, 1, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999)]
    + [datetime(year, 1, 1) for year in (2006, 2009, 2017)]
)


def _day(moment: datetime) -> date:
    """A format may hide a time of day, which is kept."""
    return moment if moment.time() != time() else moment.date()


def _clock(elapsed: timedelta) -> time | timedelta:
    return elapsed if elapsed.days else (datetime.min + elapsed).time()


def _without_leaps(milliseconds: float) -> datetime:
    moment = _STATA_ORIGIN + timedelta(milliseconds=milliseconds)
    for leap in _LEAPS:
        moment -= timedelta(seconds=moment >= leap)
    return moment


def _stata_clock(milliseconds: float) -> Any:
    elapsed = timedelta(milliseconds=milliseconds)
    # A format that shows only the hours may hide a date.
    return _clock(elapsed) if abs(elapsed.days) < 366 else _STATA_ORIGIN + elapsed


def _period(letter: str, count: float) -> str | float:
    years, part = divmod(int(count), _PERIODS_A_YEAR[letter])
    return f"{1960 + years}{letter}{part + 1}" if count == int(count) else count


_MOMENTS: dict[str, Callable[[float], Any]] = {
    r"(DATETIME|YMDHMS)[\d.]*": lambda s: _SPSS_ORIGIN + timedelta(seconds=s),
    r"[AEJS]?DATE[\d.]*": lambda s: _day(_SPSS_ORIGIN + timedelta(seconds=s)),
    r"[DM]?TIME[\d.]*": lambda s: _clock(timedelta(seconds=s)),
    r"%-?tc[Hh]+[:.]MM([:.]SS)?[.s]*(_?[aApP]\.?[mM]\.?)?": _stata_clock,
    r"%-?tc.*": lambda ms: _STATA_ORIGIN + timedelta(milliseconds=ms),
    r"%-?tC.*": _without_leaps,
    r"%-?t?d.*": lambda days: _day(_STATA_ORIGIN + timedelta(days)),
}
# These count months, quarters and the like, and could pass for measurements.
_PERIODS: dict[str, Callable[[float], Any]] = {
    r"(MO|Q|WK)YR[\d.]*": lambda s: _day(_SPSS_ORIGIN + timedelta(seconds=s)),
    **{rf"%-?t{letter}.*": partial(_period, letter) for letter in _PERIODS_A_YEAR},
    r"(WKDAY|MONTH)[\d.]*|%-?t[ybg].*": lambda count: count,
}


def calendar_of(display: str | None) -> tuple[str, Callable[[float], Any]] | None:
    """For a format of dates or times: why it is not fitted, and what a stored number stands for."""
    for why, formats in (("not numbers", _MOMENTS), ("dates", _PERIODS)):
        for pattern, convert in formats.items():
            if re.fullmatch(pattern, display or ""):
                return why, convert
    return None
