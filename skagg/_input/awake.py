"""The `awake` argument as a table of confidences, by row and expert."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .caller import warn
from .numbers import numbers
from .tables import columns_of
from .types import Awake


def awake_table(
    awake: Awake | None, n_rows: int, names: Sequence[str], listed: Sequence[str] = ()
) -> np.ndarray | None:
    """Return the table. `listed` has the estimators' names, with any set to "drop"."""
    if awake is None:
        return None
    if isinstance(awake, Mapping):
        labels, table = list(map(str, awake)), _from_dict(awake, n_rows)
    else:
        found = awake.index if isinstance(awake, pd.Series) else columns_of(awake)
        labels = [] if found is None else list(map(str, found))
        table = numbers(awake, "awake")
    unknown = [label for label in labels if label not in (*names, *listed)]
    if unknown and isinstance(awake, Mapping):
        raise ValueError(f"awake names {unknown}, but the experts are {list(names)}.")
    if (labels or isinstance(awake, Mapping)) and not unknown:
        table = _by_name(table, labels, names)
    elif table.ndim and table.shape[-1] == len(listed) != len(names):
        table = _by_name(table, listed, names)
    elif any(label in names and label != name for label, name in zip(labels, names)):
        warn(f"awake is read by position, since {unknown} are not among the experts.")
    shape = (n_rows, len(names))
    if table.shape not in (shape, shape[1:]):
        raise ValueError(f"awake must have shape {shape}; got {table.shape}.")
    table = np.broadcast_to(table, shape)
    if (bad := ~((table >= 0) & (table <= 1))).any():
        i, j = np.argwhere(bad)[0]
        raise ValueError(
            f"awake must lie between 0 and 1; row {i} has {table[i, j]} for "
            f"{names[j]!r}."
        )
    return table


def _from_dict(awake: Mapping, n_rows: int) -> np.ndarray:
    table = np.empty((n_rows, len(awake)))
    for j, (name, value) in enumerate(awake.items()):
        column = numbers(value, f"awake[{name!r}]")
        if column.shape not in ((), (n_rows,)):
            raise ValueError(
                f"awake[{name!r}] must be one number, or one for each row."
            )
        table[:, j] = column
    return table


def _by_name(
    table: np.ndarray, labels: Sequence[str], names: Sequence[str]
) -> np.ndarray:
    """Order the columns by the experts' names. An expert who is not named is awake."""
    if len(set(labels)) < len(labels):
        raise ValueError(f"awake names an expert twice: {list(labels)}.")
    padded = np.concatenate([table, np.ones((*table.shape[:-1], 1))], axis=-1)
    return padded[..., pd.Index(labels, dtype=object).get_indexer(list(names))]
