"""The `prior` argument as weights that sum to 1."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from .numbers import numbers
from .types import Prior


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
