"""A hub's series, named by their task columns, as in "location=06; target=flu"."""

import re
from collections.abc import Hashable, Iterable, Sequence
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd

from ..series import in_known_types

_SERIES_ID = re.compile(r"[^=;]+=[^=;]*(; [^=;]+=[^=;]*)*")


def series_ids(table: pd.DataFrame, tasks: Sequence[str]) -> pd.Series | str:
    if not tasks:
        return ""
    groups = table.groupby(sorted(tasks), dropna=False, sort=False)
    names = [
        "; ".join(
            f"{k}={quote(v, safe=' /+<>')}" for k, v in row.items() if pd.notna(v)
        )
        for row in groups.head(1)[sorted(tasks)].to_dict("records")
    ]
    return pd.Series(np.array(names, object)[groups.ngroup()], table.index)


def tasks_of(name: str) -> dict[str, str]:
    """Undo `series_ids`."""
    if name and not _SERIES_ID.fullmatch(str(name)):
        raise ValueError(f"The unique_id {name!r} was not made by to_frame.")
    pairs = (part.split("=") for part in name.split("; ") if part)
    return {key: unquote(value) for key, value in pairs}


def _plain(value: str) -> str:
    """Drop what a spreadsheet or a hurried hand changes: case and leading zeros."""
    return value.lstrip("0") if value.isdigit() else value.casefold()


def respelt(column: pd.Series, right: Iterable[str]) -> pd.Series:
    """Spell each value as `right` does, or else as most rows do, with its zeros."""
    counts, right = column.value_counts(), set(right)
    values = sorted(counts.index, key=lambda value: (len(value), counts[value]))
    best = {_plain(value): value for value in [*values, *sorted(right)]}
    changes = {v: best[_plain(v)] for v in values if v not in right}
    return column.replace({old: new for old, new in changes.items() if old != new})


def same_series(
    labels: Sequence[Hashable], known: Sequence[Hashable]
) -> Sequence[Hashable]:
    """Rename outcomes after the series that they belong to, if that leaves no doubt.

    Ids are matched across types. A hub's target data may lack a task column, or have
    another, so its labels are matched on the columns that both have.
    """
    if not known or not labels or not _SERIES_ID.fullmatch(str(known[0])):
        return in_known_types(labels, known)
    ours, theirs = (
        {
            x: tasks_of(str(x))
            for x in set(a).difference(b)
            if _SERIES_ID.fullmatch(str(x))
        }
        for a, b in ((known, labels), (labels, known))
    )
    shared = set().union(*ours.values()) & set().union(*theirs.values())

    def by_key(tasks: dict[Hashable, dict[str, str]]) -> dict[tuple, Hashable]:
        keys = [
            tuple(_plain(each.get(k, "")) for k in shared) for each in tasks.values()
        ]
        is_repeated = pd.Series(keys, dtype=object).duplicated(keep=False)
        return {k: x for k, x, again in zip(keys, tasks, is_repeated) if not again}

    wanted = by_key(ours)
    new = {x: wanted[key] for key, x in by_key(theirs).items() if key and key in wanted}
    return [new.get(label, label) for label in labels]
