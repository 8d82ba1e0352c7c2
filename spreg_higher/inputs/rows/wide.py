"""spreg's wide form of a panel: a row a unit, and T columns a variable."""

import re
from typing import Any

import pandas as pd

from ...errors import InputError, listing
from ..variables import Table, default_names
from .labels import canonical


def is_wide(tables: dict[str, Table]) -> bool:
    return tables["y"].values.shape[1] > 1


def _split(name: str) -> tuple[str, str]:
    """Split a name such as income_1990 into its variable and its period."""
    found = re.fullmatch(r"(.*?)_?(\d*)", name, re.S)
    return (found[1], found[2]) if found else (name, "")


def periods_of(tables: dict[str, Table]) -> pd.Index:
    """Return the periods' labels, after checking that every variable lists them as y does."""
    y = tables["y"]
    if not y.is_named:
        return pd.RangeIndex(len(y.names))
    periods = [_split(name)[1] for name in y.names]
    if not all(periods) or len(set(periods)) < len(periods):
        return pd.Index(y.names)
    for role, table in tables.items():
        numbers = (re.findall(r"\d+", name)[::-1] for name in table.names)
        theirs = [next((n for n in found if n in periods), "") for found in numbers]
        is_repeat = theirs == periods * (len(theirs) // len(periods))
        is_whole = len(theirs) % len(periods) == 0  # if not, ``lengthen`` says so
        if table.is_named and is_whole and set(theirs) == set(periods) and not is_repeat:
            raise _misordered(table, role)
    return canonical(pd.Index(periods))


def long_names(names: Any, count: int, periods: int) -> Any:
    """Reduce names with one for each period, which spreg takes in long form too."""
    if isinstance(names, list | tuple) and periods > 1 and len(names) == count * periods:
        return [_split(str(name))[0] or name for name in names[::periods]]
    return names


def lengthen(table: Table, periods: int, role: str, names: Any = None) -> Table:
    """Turn wide into period after period. ``names`` has one a column or one a variable."""
    units, columns = table.values.shape
    if columns % periods:
        raise InputError(
            f"y has {periods} columns, so the panel is in wide form and {role} needs {periods} "
            f"columns a variable; it has {columns}."
        )
    if names is not None and not isinstance(names, str) and len(names) == columns:
        table, names = table.renamed(names, role), None
    found = default_names(role, columns // periods)
    stems = [_split(name)[0] for name in table.names]
    if table.is_named and all(stems):
        is_mixed = len(set(stems[:periods])) > 1
        if is_mixed and len(found) > 1 and stems == stems[: len(found)] * periods:
            raise _misordered(table, role)
        is_distinct = len(set(stems[::periods])) == len(found)
        found = stems[::periods] if is_distinct else table.names[::periods]
    values = table.values.reshape(units, -1, periods).transpose(2, 0, 1)
    return Table(values.reshape(units * periods, -1), found, None).renamed(names, role)


def _misordered(table: Table, role: str) -> InputError:
    return InputError(
        f"The columns of {role} ({listing(table.names, most=4)}) are out of order. Wide form "
        "needs all periods of one variable and then of the next, each in the order of y, and not "
        "period by period."
    )
