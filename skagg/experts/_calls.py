"""Set up, train and query any expert, whatever arguments its library takes."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from .._input.types import Floats, Indexable
from ._routing import arguments_for, is_routing, takes


class Terms(NamedTuple):
    """How an expert is trained and asked, in one call."""

    on_error: str = "raise"
    with_risk: bool = False
    classes: tuple[Hashable, ...] = ()  # for classifiers; y then holds positions in it
    params: dict[str, object] = {}
    y_like: pd.Series | None = None  # an empty one, if y came as a Series

    def blank(self, n_rows: int) -> np.ndarray:
        """Return a table of NaN for the forecasts, and then their variances."""
        shape = (n_rows, len(self.classes)) if self.classes else (n_rows,)
        return np.full((2, *shape), np.nan)


def is_frozen(estimator: BaseEstimator) -> bool:
    return isinstance(estimator, FrozenEstimator)


def is_incremental(estimator: BaseEstimator) -> bool:
    # A FrozenEstimator forwards `partial_fit`, which would change it.
    if not hasattr(estimator, "partial_fit") or is_frozen(estimator):
        return False
    while estimator is not None:  # with these settings `partial_fit` exists, but raises
        balanced = getattr(estimator, "class_weight", None) == "balanced"
        if balanced or getattr(estimator, "early_stopping", False) is True:
            return False
        estimator = getattr(estimator, "estimator", None)
    return True


def is_pairwise(estimator: BaseEstimator) -> bool:
    """Tell whether it takes a precomputed kernel in place of features."""
    has_tags = hasattr(estimator, "__sklearn_tags__") and not is_frozen(estimator)
    return has_tags and get_tags(estimator).input_tags.pairwise


def is_fitted(estimator: BaseEstimator) -> bool:
    """Tell whether it is fitted. An object that cannot tell is taken to be."""
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        return False
    except (TypeError, AttributeError):  # it has no `fit`, or no tags
        return True
    return True


def train(
    estimator: BaseEstimator,
    method: str,
    X: Indexable,
    y: np.ndarray,
    weight: Floats | None,
    terms: Terms,
    **more: object,
) -> None:
    """Call `fit` or `partial_fit`, with the weights and parameters meant for it."""
    more |= arguments_for(estimator, method, terms.params, weight)
    try:
        getattr(estimator, method)(X, y, **more)
    except Exception as error:
        # An array comes first, since a Series would change how some experts index y.
        named = any(word in str(error).lower() for word in ("series", "pandas"))
        kinds = AttributeError, TypeError, AssertionError
        if terms.y_like is None or not (named or isinstance(error, kinds)):
            raise
        index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
        labelled = pd.Series(y, index, name=terms.y_like.name)
        getattr(estimator, method)(X, labelled, **more)


def _offers_std(estimator: BaseEstimator) -> bool:
    if is_frozen(estimator):
        return _offers_std(estimator.estimator)
    if isinstance(estimator, Pipeline):
        return not is_routing() and _offers_std(estimator.steps[-1][1])
    return takes(estimator.predict, "return_std")


def query(estimator: BaseEstimator, X: Indexable, with_risk: bool) -> np.ndarray:
    """Return forecasts and variances, of shape (2, rows), with NaN for no variance."""
    forecast, std = None, np.nan
    if with_risk and _offers_std(estimator):
        forecast, std = estimator.predict(X, return_std=True)
    else:
        forecast = estimator.predict(X)
    forecast = np.asarray(forecast, float)
    if forecast.size != X.shape[0]:
        raise ValueError(
            f"predict returned shape {forecast.shape} for {X.shape[0]} rows; one "
            "forecast per row is needed."
        )
    if np.isinf(forecast).any():
        raise ValueError("predict returned an infinite forecast (inf).")
    result = np.empty((2, forecast.size))
    result[0], result[1] = forecast.ravel(), np.ravel(std) ** 2
    return result


def _quantile_settings(model: BaseEstimator, level: float) -> dict[str, object]:
    libraries = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    params = model.get_params(deep=False)
    if "lightgbm" in libraries:
        return {"objective": "quantile", "alpha": level}
    if "xgboost" in libraries:
        return {"objective": "reg:quantileerror", "quantile_alpha": level}
    if "catboost" in libraries:
        key = "objective" if params.get("objective") else "loss_function"
        return {key: f"Quantile:alpha={level}"}
    if "quantile" in params:
        # Without these, such estimators ignore their `quantile`.
        modes = {k: "quantile" for k in ("loss", "strategy") if k in params}
        return {"quantile": level, **modes}
    if "alpha" in params and "quantile" in map(params.get, ("loss", "objective")):
        return {"alpha": level}
    return {}


def at_level(name: str, estimator: BaseEstimator, level: float) -> BaseEstimator:
    """Return a copy in which the regressor, or any nested in it, aims at this level."""
    if is_frozen(estimator):
        raise ValueError(f"Expert {name!r} is frozen, so it has no quantile to set.")
    copy, found = clone(estimator), False
    for model in copy, *copy.get_params().values():
        nested = hasattr(model, "get_params") and not isinstance(model, type)
        if nested and (settings := _quantile_settings(model, level)):
            model.set_params(**settings)
            found = True
    if not found:
        raise ValueError(
            f"Expert {name!r} has no quantile to set. Use LightGBM, XGBoost, CatBoost, "
            "a regressor with a `quantile`, or one with `alpha` and loss='quantile'."
        )
    return copy
