"""Set a regressor to forecast one quantile, in whichever way its library has."""

from sklearn.base import BaseEstimator, clone

from ._calls import is_frozen


def _settings(model: BaseEstimator, level: float) -> dict[str, object]:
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
        if nested and (settings := _settings(model, level)):
            model.set_params(**settings)
            found = True
    if not found:
        raise ValueError(
            f"Expert {name!r} has no quantile to set. Use LightGBM, XGBoost, CatBoost, "
            "a regressor with a `quantile`, or one with `alpha` and loss='quantile'."
        )
    return copy
