"""One expert for each setting of a grid."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline

from .._public import public

Grid = Mapping[str, Sequence[object]]


@public("skagg.experts")
def grid(
    estimator: BaseEstimator, param_grid: Grid | Sequence[Grid]
) -> list[tuple[str, BaseEstimator]]:
    """Return a named expert for each of the candidates that `GridSearchCV` would try.

    Give them to an aggregator with `max_experts`, which keeps only the few that matter.

    Parameters
    ----------
    estimator : estimator
        It is cloned for each setting.
    param_grid : dict or list of dicts
        The values to try, as for `GridSearchCV`.

    Returns
    -------
    list of (str, estimator)
        Each name shows the settings. Lists from several grids can be added together.

    See Also
    --------
    skagg.rules.OnlineGridSearch : Tunes a rule, not an expert.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> [name for name, _ in grid(Ridge(), {"alpha": [0.1, 10]})]
    ['Ridge(alpha=0.1)', 'Ridge(alpha=10)']
    """
    experts, seen = [], Counter[str]()
    last = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    for params in ParameterGrid(param_grid):
        settings = ", ".join(f"{key}={_shown(value)}" for key, value in params.items())
        # In an expert's name, two underscores would be read as one of its parameters.
        name = f"{type(last).__name__}({settings})".replace("__", ".")
        seen[name] += 1
        name += f" #{seen[name]}" if seen[name] > 1 else ""
        experts.append((name, clone(estimator).set_params(**clone(params, safe=False))))
    return experts


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    return " ".join(str(getattr(value, "__name__", value)).split())
