"""The order and the spacing of a panel's periods."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from ...notices import Notice, warning
from ...operators.matrices import Array

_MONTHS = "january february march april may june july august september october november december"
_MONTH = re.compile(
    r"(?<![a-z])(" + "|".join(f"{m[:3]}(?:{m[3:]})?" for m in _MONTHS.split()) + r"|sept)(?![a-z])"
)


@dataclass(frozen=True)
class Calendar:
    """The periods in time order. ``steps`` counts the periods that no row has, too."""

    periods: pd.Index
    steps: Array
    is_ordered: bool = True
    is_even: bool = True

    def __len__(self) -> int:
        return len(self.periods)

    @classmethod
    def of(cls, periods: pd.Index) -> "Calendar":
        """Take periods that are already in order."""
        found, calendar = read_periods(periods)
        if calendar.is_ordered and (found == np.arange(len(periods))).all():
            return calendar
        return cls(periods, np.arange(len(periods)))

    def subset(self, kept: Array) -> "Calendar":
        return Calendar(self.periods[kept], self.steps[kept], self.is_ordered, self.is_even)

    def require_order(self, use: str) -> list[Notice]:
        """Refuse periods whose order is unknown, and return any warning about their spacing."""
        if not self.is_ordered:
            raise InputError(
                f"{use} needs the order of the periods, which their labels leave open: "
                f"{listing(self.periods)}. Give them as numbers that rise with time, as dates "
                "(pandas.to_datetime with a format), or as an ordered pandas.Categorical."
            )
        gaps = np.flatnonzero(np.diff(self.steps) > 1)
        if self.is_even and not len(gaps):
            return []
        pairs = listing(f"{self.periods[t]} to {self.periods[t + 1]}" for t in gaps)
        treatment = f"No lag bridges {pairs}" if len(gaps) else "Each counts as one step"
        text = (
            f"The periods are unevenly spaced ({listing(self.periods)}). {treatment}. If they "
            "are consecutive waves, number them 1, 2, 3 and so on."
        )
        return [warning("uneven-periods", text)]


def read_periods(time: pd.Index) -> tuple[Array, Calendar]:
    """Return each row's place among the periods, and those periods."""
    try:
        codes, found = pd.factorize(time, sort=True)
    except TypeError:
        codes, found = pd.factorize(time)
    periods, is_given = found, False
    if isinstance(found, pd.CategoricalIndex):
        is_given = found.ordered or not found.categories.is_monotonic_increasing
        periods = pd.Index(np.asarray(found))
    readings = _clocks(periods)
    orders = [np.argsort(clock, kind="stable") for clock in readings]
    if is_given:
        readings = [c for c, order in zip(readings, orders) if (np.diff(order) > 0).all()]
        orders = [np.arange(len(periods))]
    if not orders or any((order != orders[0]).any() for order in orders):
        return codes, Calendar(periods, np.arange(len(periods)), len(periods) == 1)
    order = orders[0]
    spacings = [_spacing(clock[order]) for clock in readings] or [(np.arange(len(order)), True)]
    steps, is_even = min(spacings, key=lambda spacing: (spacing[0][-1], not spacing[1]))
    return np.argsort(order)[codes], Calendar(periods[order], steps, True, is_even)


def _spacing(clock: Array) -> tuple[Array, bool]:
    """Count a distance that is a multiple of the usual one as a gap, and any other as a step."""
    distances = np.diff(clock.astype(float))
    if not len(distances):
        return np.zeros(1, int), True
    values, counts = np.unique(distances, return_counts=True)
    ratios = distances / values[counts.argmax()]
    is_whole = (np.abs(ratios - ratios.round()) < 0.12) & (ratios > 0.5)
    steps = ratios.round() if is_whole.all() else np.ones(len(ratios))
    return np.r_[0, np.cumsum(steps)].astype(int), bool(is_whole.all())


def _clocks(periods: pd.Index) -> list[Array]:
    """Return each reading of the labels as distinct numbers that rise with time."""
    kind = pd.api.types.infer_dtype(periods)
    if kind in ("date", "datetime", "datetime64"):
        return [_date_clock(pd.DatetimeIndex(periods))]
    if isinstance(periods, pd.PeriodIndex | pd.TimedeltaIndex):
        return [periods.asi8]
    if isinstance(periods, pd.IntervalIndex):
        return _clocks(periods.left)
    numbers = pd.to_numeric(np.asarray(periods.map(str), dtype=object), errors="coerce")
    labels = [str(period).strip() for period in periods]
    readings = _text_clocks(labels) if np.isnan(numbers).any() else _number_clocks(numbers, labels)
    if kind == "boolean":
        readings = [np.asarray(periods, dtype=int)]
    return [clock for clock in readings if len(np.unique(clock)) == len(clock)]


def _number_clocks(numbers: Array, labels: list[str]) -> list[Array]:
    """Read numbers, which may be dates run together: 20201, 202001, 20200131 or 2020.1."""
    for pattern in (r"([1-4])", r"(0[1-9]|1[0-2])(\d\d)?", r"\.([1-9]|1[0-2])"):
        found = [re.fullmatch(r"((?:19|20)\d\d)" + pattern, label) for label in labels]
        parts = [[part for part in match.groups() if part] for match in found if match]
        if len(parts) == len(labels):
            is_quarter = all(own[1] in ("1", "2", "3", "4") for own in parts)
            dates = _text_clocks([("q" if is_quarter else "-").join(own) for own in parts])
            if dates:
                return [numbers, *dates]
    return _round_clocks(numbers, 100)


def _round_clocks(numbers: Array, cycle: int) -> list[Array]:
    """Add a second reading where the count may have started again, as in 98, 99, 00."""
    ordered = np.sort(numbers)
    if len(numbers) < 3 or ordered[0] < 0 or ordered[-1] > cycle:
        return [numbers]
    gaps = np.diff(ordered)
    others = np.r_[np.delete(gaps, gaps.argmax()), ordered[0] + cycle - ordered[-1]]
    if gaps.max() <= 2 * others.max():
        return [numbers]
    return [numbers, numbers + cycle * (numbers <= ordered[gaps.argmax()])]


def _date_clock(dates: pd.DatetimeIndex) -> Array:
    months = np.asarray(dates.year * 12 + dates.month)
    is_monthly = len(np.unique(months)) == len(dates) and (
        np.ptp(np.asarray(dates.day)) <= 3 or len(dates) == 1
    )
    return months if is_monthly else np.asarray(dates.tz_localize(None).asi8)


def _text_clocks(labels: list[str]) -> list[Array]:
    """Read labels that differ only in their numbers and months, such as "wave 9" or "Q1 2020"."""
    marked = [_MONTH.sub(lambda m: f"<{_month(m[1])} ", label.lower()) for label in labels]
    if len({re.sub(r"\d+|\s", "", label) for label in marked}) > 1:
        return []
    found = [re.findall(r"<?\d+", label) for label in marked]
    if len({len(parts) for parts in found}) > 1 or not found[0]:
        return []
    table = np.array([[int(part.lstrip("<")) for part in parts] for parts in found]).T
    if len(table) == 1:
        return _round_clocks(table[0], 12 if found[0][0].startswith("<") else 100)
    months = [i for i, part in enumerate(found[0]) if part.startswith("<")]
    years = [i for i, column in enumerate(table) if column.min() > 999][:1]
    if len(table) > 3:  # a time of day too
        return [np.argsort(np.lexsort(table[::-1]))] if years == [0] else []
    clocks = []
    for year in years or [i for i in (0, len(table) - 1) if i not in months]:
        rest = [i for i in range(len(table)) if i != year]
        if len(rest) == 1:
            part = table[rest[0]]
            if not months and len(set((part - table[year]) % 100)) == 1:  # a span: 1999/00
                clocks += _round_clocks(table[year], 100)
                continue
            is_written = bool(re.search(r"\dm\d|[-/]0\d", " ".join(marked)))  # 2020m1, 2020-01
            is_month = bool(months) or (part.max() <= 12 and (part.max() > 4 or is_written))
            is_quarter = "q" in marked[0] and part.max() <= 4
            size = 12 if is_month else 4 if is_quarter else np.ptp(part) + 1
            clocks.append(_full_years(table[year]) * size + part)
            continue
        for month, day in (rest, rest[::-1])[: 1 if year == 0 and years and not months else 2]:
            parts = {"year": _full_years(table[year]), "month": table[month], "day": table[day]}
            dates = pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))
            if not dates.hasnans and (not months or months == [month]):
                clocks.append(_date_clock(dates))
    return clocks


def _full_years(years: Array) -> Array:
    """Put years of two digits that lie half a century apart or more on either side of 2000."""
    if years.max() > 99:
        return years
    return years + np.where((years > 68) & (np.ptp(years) > 50), 1900, 2000)


def _month(name: str) -> int:
    return [month[:3] for month in _MONTHS.split()].index(name[:3]) + 1


def looks_like_time(labels: pd.Index) -> bool:
    """Say whether distinct labels are dates or years, or are named as periods are."""
    if re.search("year|month|quarter|week|date|time|period|wave|^t$", str(labels.name).lower()):
        return True
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    return labels.dtype.kind in "iuf" and bool(labels.min() >= 1800 and labels.max() <= 2100)
