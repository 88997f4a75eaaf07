"""Numbers that name or date a row and measure nothing. Clear cases are skipped, others doubted."""

import re

import numpy as np

_THING = (
    r"(subj(ect)?|participant|patient|respondent|person|individual|user|customer|student|household"
    r"|animal|sample|specimen|case|record|obs(ervation)?|row|obj(ect)?|source|serial|order|proband)"
)
_SUBJECT = (
    r"pa[cz]iente?|pacjent|patiënt|sujet|sujeto|sujeito|soggetto|teilnehmer|versuchsperson|vp"
    r"|participante|individuo?|kunde|cliente?|пациент|患者|被験者|受试者"
)
_CLASS = r"\b(class|group|cluster|label|species|type|category|segment|truth)\d*\b"
_IDENTIFIER = (
    rf"(.* )?(ids?|uu?id|identifier|barcode|zip|zip ?code|post(al)? ?code)|id .*|seqn|u?subjid"
    rf"|{_THING}( ?(id|no|nr|num|number|code|key))?"
)
# These also name counts and scores, so the values must be distinct too.
_NUMBERING = (
    r"#|idx|index|(index )?level 0|row ?names?|unnamed \d+|n[o°º]|(.* )?(nr|code|key|#)|.* no"
)
_DATE = r"\b(date|datum|fecha|dob|datetime|timestamp|[bhm]?jd)\b"
_TIME = r"\b(time|day|week|month|year|hour|minute|t|epoch|created|updated|born)\b"

# From 1990 to 2035: spreadsheet days, modified and full Julian days, and Unix time.
_SERIALS = [
    (32_874, 49_310),
    (47_892, 64_328),
    (2_447_892, 2_464_329),
    *((6.3e8 * unit, 2.06e9 * unit) for unit in (1, 1e3, 1e6, 1e9)),
]


def words_of(name: str) -> str:
    """SubjectID, subject_id and "Subject Id." are all "subject id"."""
    return " ".join(re.findall(r"[^\W_]+|[#°]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_whole(values: np.ndarray) -> bool:
    # The first rows settle it for most columns.
    return all((part == np.round(part)).all() for part in (values[:1000], values))


def _is_distinct(values: np.ndarray) -> bool:
    return all(np.diff(np.sort(part)).all() for part in (values[:1000], values))


def _is_even(values: np.ndarray) -> bool:
    """Whether the values advance by one fixed step."""
    return len(values) >= 8 and all(
        steps[0] != 0 and (np.abs(steps - steps[0]) <= 1e-6 * abs(steps[0])).all()
        for steps in map(np.diff, (values[:8], values))
    )


def _is_calendar(values: np.ndarray) -> bool:
    """Dates written as 20240131."""
    if not (len(values) >= 3 and 1900_00_00 < values.min() <= values.max() < 2100_00_00):
        return False
    month, day = values // 100 % 100, values % 100
    return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())


def _is_serial(values: np.ndarray) -> bool:
    least, most = values.min(), values.max()
    return any(low <= least and most <= high for low, high in _SERIALS)


def names_time(name: str) -> bool:
    return bool(re.search(_TIME, words_of(name)))


def names_subject(name: str) -> bool:
    words = words_of(name)
    return bool(re.fullmatch(rf"{_IDENTIFIER}|({_SUBJECT})\w{{0,2}}( ?(id|nr|no|nummer))?", words))


def names_class(name: str) -> bool:
    return bool(re.search(_CLASS, words_of(name)))


def names_truth(name: str) -> bool:
    """Whether the whole name is one for known classes, or for the labels that we write."""
    return bool(
        re.fullmatch(r"(true |fbst )?(class|cluster|group|label|truth) ?\d*", words_of(name))
    )


def skip_by_name(name: str, values: np.ndarray) -> str | None:
    """Why a column of finite values is no measurement, if its name says so and they agree."""
    words = words_of(name)
    if re.search(_DATE, words) and values.min() > 3000:
        return "dates"
    if names_time(name) and _is_serial(values) and values.min() > 1e6:
        return "dates"
    # R's read.csv calls the row names X, and readr ...1.
    numbering = name in ("", "...1") or bool(re.fullmatch(_NUMBERING, words))
    numbering = numbering or (name == "X" and bool((np.diff(values) > 0).all()))
    if not (numbering or re.fullmatch(_IDENTIFIER, words)) or not is_whole(values):
        return None
    if _is_distinct(values):
        return skip_by_values(values) or "identifiers"
    return None if numbering else "identifiers"


def skip_by_values(values: np.ndarray) -> str | None:
    """Why a column of finite values is no measurement, whatever its name."""
    if not is_whole(values):
        return None
    if _is_calendar(values):
        return "dates"
    if len(values) < 8 or not _is_distinct(values):
        return None
    neighbours = np.diff(np.sort(values)) == 1
    # A few gaps are rows that were deleted.
    if neighbours.mean() >= (0.8 if (np.diff(values) > 0).all() else 1):
        return "row numbers"
    # Measurements tie half as often as they differ by 1, so 25 to none is a chance of 4e-5.
    return "identifiers" if neighbours.sum() >= 25 else None


def doubt(name: str, values: np.ndarray, binned: bool) -> str | None:
    """What else a column that is kept may be. The values of bins are evenly spaced by design."""
    if len(values) < 8:
        return None
    words = words_of(name)
    if re.search(_DATE, words) or _is_calendar(values):
        return "dates"
    # Fractions this small are more often measurements than times of day.
    if _is_serial(values) and (is_whole(values) or names_time(name) or values.min() > 1e6):
        return "dates stored as numbers"
    if binned:
        return None
    if _is_even(values):
        return "an index, as it is evenly spaced"
    if not (is_whole(values) and _is_distinct(values)):
        return None
    rising = len(values) >= 20 and (np.diff(values) > 0).all()
    one_length = 1e5 <= values.min() <= values.max() < 10 ** np.ceil(np.log10(values.min() + 1))
    named = re.search(r"(id|number|num)$", words)
    return "identifiers, as no value repeats" if rising or one_length or named else None
