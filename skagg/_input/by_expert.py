"""The arguments that have a value for each expert, by name or by position."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from .caller import warn
from .numbers import numbers
from .tables import columns_of
from .types import Awake, Prior


def read_prior(
    prior: Prior | None, names: Sequence[str], listed: Sequence[str] = ()
) -> np.ndarray:
    """Return the weights. `listed` has the estimators' names, even if dropped."""
    dropped = [name for name in listed if name not in names]
    if prior is None:
        return np.full(len(names), 1 / len(names))
    if isinstance(prior, pd.Series) and not isinstance(prior.index, pd.RangeIndex):
        prior = prior.to_dict()
    if isinstance(prior, Mapping):
        prior = _by_name(prior, names, dropped)
    weights = numbers(prior, "prior")
    if dropped and weights.shape == (len(listed),):
        weights = weights[np.isin(listed, names)]
    if weights.shape != (len(names),):
        raise ValueError(
            f"prior must have one weight for each of the {len(names)} experts; its "
            f"shape is {weights.shape}."
        )
    if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise ValueError(
            f"prior must be finite, not negative and not all 0; got {weights.tolist()}."
        )
    return weights / weights.sum()


def prior_by_name(prior: Prior | None, models: Sequence[Hashable]) -> dict[str, float]:
    """Read a combiner's prior, which may name models that are still to come."""
    if prior is None:
        return {}
    named: list = list(models)
    if isinstance(prior, Mapping):
        for key, value in prior.items():
            named += list(value) if isinstance(value, Iterable) else [key]
    names = list(dict.fromkeys(map(str, named)))
    return dict(zip(names, read_prior(prior, names).tolist()))


def _by_name(prior: Mapping, names: Sequence[str], dropped: Sequence[str]) -> list:
    pairs = []
    for key, value in prior.items():
        family = pd.api.types.is_list_like(value)
        members = [str(m) for m in (value if family else [key]) if m not in dropped]
        pairs += [(name, 1 / len(members) if family else value) for name in members]
    counts = Counter(name for name, _ in pairs)
    problems = {
        "names unknown experts": [name for name in counts if name not in names],
        "repeats": [name for name, count in counts.items() if count > 1],
        "leaves out": [name for name in names if name not in counts],
    }
    for problem, found in problems.items():
        if found:
            raise ValueError(
                f"prior {problem}: {found}. The experts are {list(names)}."
            )
    weights = dict(pairs)
    return [weights[name] for name in names]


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
        table = _ordered_by_name(table, labels, names)
    elif table.ndim and table.shape[-1] == len(listed) != len(names):
        table = _ordered_by_name(table, listed, names)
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


def _ordered_by_name(
    table: np.ndarray, labels: Sequence[str], names: Sequence[str]
) -> np.ndarray:
    """Order the columns by the experts' names. An expert who is not named is awake."""
    if len(set(labels)) < len(labels):
        raise ValueError(f"awake names an expert twice: {list(labels)}.")
    padded = np.concatenate([table, np.ones((*table.shape[:-1], 1))], axis=-1)
    return padded[..., pd.Index(labels, dtype=object).get_indexer(list(names))]
