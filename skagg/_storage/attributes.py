"""What a public object holds besides its parameters."""

from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from .._input.snapshot import Digest, describe
from .._public import parameter_defaults
from .data import Tree

_ROUTED = ("fit", "partial_fit", "predict", "predict_proba", "score", "transform")


def split(model: BaseEstimator) -> tuple[dict[str, Tree], dict[str, Tree]]:
    """Return an object's parameters, and its other attributes."""
    names = parameter_defaults(type(model))
    params = {k: v for k, v in vars(model).items() if k in names}
    others: dict[str, Tree] = {}
    for name, value in vars(model).items():
        if isinstance(value, MetadataRequest):  # it refers back to the model
            others["requests"] = {m: dict(getattr(value, m).requests) for m in _ROUTED}
        elif name not in names:
            others[name] = value
    if fitted := others.get("_fitted"):
        # The other snapshots can be taken again from the stored parameters.
        changed = {k: describe(fitted.params[k]) for k in model._changed(fitted)}
        others["_fitted"] = fitted._replace(params=changed)
    return params, others


def restore(model: BaseEstimator, attributes: dict[str, Tree]) -> None:
    """Give the other attributes back to an object that has its parameters."""
    requests = attributes.pop("requests", {})
    vars(model).update(attributes)
    for method, wanted in requests.items():
        if wanted and method in _ROUTED and hasattr(model, f"set_{method}_request"):
            with config_context(enable_metadata_routing=True):
                getattr(model, f"set_{method}_request")(**wanted)
    if "_fitted" in attributes:
        stored = model._fitted
        model._fitted = model._watching(stored)
        model._fitted.params.update(
            {k: Digest(text) for k, text in stored.params.items()}
        )
