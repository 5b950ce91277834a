"""The `prior` argument as weights that sum to 1."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .numbers import numbers


def read_prior(
    prior: Any, names: Sequence[str], listed: Sequence[str] = ()
) -> np.ndarray:
    """`listed` has the estimators' names, with any that are set to "drop"."""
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


def _by_name(prior: Mapping, names: Sequence[str], dropped: Sequence[str]) -> list[Any]:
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
