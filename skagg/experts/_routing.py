"""Which of a call's fit parameters and weights reach an expert, and under what name."""

from collections.abc import Callable, Iterable
from inspect import Parameter, signature
from typing import NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import (
    MetadataRequest,
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
)

from .._input.types import Floats

METHODS = "fit", "partial_fit"
CALLERS = *METHODS, "fit_predict", "fit_transform"  # of ours, that hand parameters on


class ByRow(NamedTuple):
    """Stands for a fit parameter whose values travel with the rows."""

    key: str


def is_routing() -> bool:
    return get_config()["enable_metadata_routing"]


def _goes_by_row(value: object, n_rows: int) -> bool:
    if isinstance(value, list | tuple):
        return len(value) == n_rows and not isinstance(value[0], tuple)
    return tuple(getattr(value, "shape", ()))[:1] == (n_rows,)


def split_params(
    params: dict[str, object], n_rows: int
) -> tuple[dict[str, object], np.ndarray | None]:
    """Put `ByRow` for the parameters that go by row. Also return each row's values."""
    by_row = {
        key: np.asarray(value)
        for key, value in params.items()
        if _goes_by_row(value, n_rows)
    }
    if not by_row:
        return params, None
    rows = (dict(zip(by_row, values)) for values in zip(*by_row.values()))
    return params | {k: ByRow(k) for k in by_row}, np.fromiter(rows, object, n_rows)


def params_for_rows(params: dict[str, object], rows: np.ndarray) -> dict[str, object]:
    """Undo `split_params`, for some of the rows."""

    def gathered(key: str) -> np.ndarray:
        if not all(row and key in row for row in rows):
            raise ValueError(
                f"It is to be trained on rows that were passed without {key!r}. Pass "
                "a parameter that goes by row in every call."
            )
        return np.array([row[key] for row in rows])

    return {k: gathered(v.key) if type(v) is ByRow else v for k, v in params.items()}


def takes(method: Callable, name: str) -> bool:
    return name in signature(method).parameters


def _takes_any(method: Callable) -> bool:
    return any(
        p.kind is Parameter.VAR_KEYWORD for p in signature(method).parameters.values()
    )


def weight_argument(estimator: BaseEstimator, method: str) -> str | None:
    """Name the argument that takes weights with routing off, or None if none does."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = weight_argument(last, method)
        return inner and f"{name}__{inner}"
    if takes(function := getattr(estimator, method), "sample_weight"):
        return "sample_weight"
    if not _takes_any(function):
        return None
    for name in "estimator", "regressor":  # a search or a wrapper hands them on
        if hasattr(inner := getattr(estimator, name, None), method):
            return weight_argument(inner, method)
    members = [m for _, m in getattr(estimator, "estimators", []) if hasattr(m, method)]
    plain = all(weight_argument(m, method) == "sample_weight" for m in members)
    return "sample_weight" if plain else None


def has_unset_weights(estimator: BaseEstimator) -> bool:
    """Tell whether it takes weights, but has not said if it wants them."""
    request = get_routing_for_object(estimator)
    if not isinstance(request, MetadataRequest):
        return False
    said = [getattr(request, m).requests.get("sample_weight", ...) for m in METHODS]
    return None in said and all(answer in (None, ...) for answer in said)


def _requests(estimator: BaseEstimator) -> MetadataRequest | MetadataRouter:
    """Return its requests. Those of `fit` also hold for a `partial_fit` with none.

    Weights that neither method has answered for are passed on.
    """
    request = get_routing_for_object(estimator)
    if isinstance(request, MetadataRequest):
        for own, other in (
            (request.fit, request.partial_fit),
            (request.partial_fit, request.fit),
        ):
            for key in [key for key, alias in own.requests.items() if alias is None]:
                alias = other.requests.get(key)
                usual = True if key == "sample_weight" else None
                own.add_request(param=key, alias=usual if alias is None else alias)
    return request


def add_experts(
    router: MetadataRouter, named: Iterable[tuple[str, BaseEstimator]]
) -> None:
    for name, estimator in named:
        mapping = MethodMapping()
        # Either call may do both: `fit` keeps up with a delay, `partial_fit` refits.
        for caller in CALLERS:
            for callee in METHODS:
                if hasattr(estimator, callee):
                    mapping.add(caller=caller, callee=callee)
        router.add(method_mapping=mapping, **{name: _requests(estimator)})


def arguments_for(
    estimator: BaseEstimator,
    method: str,
    params: dict[str, object],
    weight: Floats | None,
) -> dict[str, object]:
    if weight is None and not params:
        return {}
    if is_routing():
        router = MetadataRouter(owner="The aggregator").add(
            expert=_requests(estimator),
            method_mapping=MethodMapping().add(caller=method, callee=method),
        )
        given = params if weight is None else params | {"sample_weight": weight}
        return dict(router.route_params(caller=method, params=given).expert[method])
    if method != "fit" and not _takes_any(estimator.partial_fit):
        params = {k: v for k, v in params.items() if takes(estimator.partial_fit, k)}
    argument = None if weight is None else weight_argument(estimator, method)
    return {argument: weight} | params if argument else params
