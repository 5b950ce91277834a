"""Hand a call's fit parameters on to the experts and the splitter."""

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
)

from .._input.params import members_of
from .._input.rows import Call, Rows
from .._input.tables import shape_of
from ..experts._folds import is_prefit
from ..experts._regressors import Handling
from ..experts._routing import (
    CALLERS,
    add_experts,
    is_routing,
    params_for_rows,
    split_params,
)
from .settings import Settings


def _members(settings: Settings) -> list[tuple[str, object]]:
    return [
        (n, e) for n, e in members_of(settings.estimators) if not isinstance(e, str)
    ]


def router_for(model: BaseEstimator, settings: Settings) -> MetadataRouter:
    """Return a router that takes the model's requests, and its experts' and `cv`'s."""
    router = MetadataRouter(owner=type(model).__name__).add_self_request(model)
    add_experts(router, _members(settings))
    if _has_splitter(settings):
        mapping = MethodMapping()
        for caller in CALLERS:
            mapping.add(caller=caller, callee="split")
        router.add(cv=settings.cv, method_mapping=mapping)
    return router


def _has_splitter(settings: Settings) -> bool:
    return hasattr(settings.cv, "split") and not is_prefit(settings.cv)


def check_params(
    model: BaseEstimator, settings: Settings, params: dict[str, object]
) -> None:
    """Refuse fit parameters that would reach no one."""
    names = [name for name, _ in _members(settings)]
    if names and is_routing():
        router = router_for(model, settings)
        router.validate_metadata(method="fit", params=params)
        return
    known = [k for k in params if k == "groups" or k.partition("__")[0] in names]
    if unknown := [key for key in params if key not in known or key in names]:
        raise TypeError(
            f"Got the unexpected keyword argument {unknown[0]!r}. Write an expert's "
            "fit parameter as name__parameter; or call sklearn.set_config("
            "enable_metadata_routing=True), and let the expert request it."
        )
    if not names and not _has_splitter(settings):
        raise TypeError("groups is for cv, which must then be a splitter.")


def with_params(settings: Settings, call: Call, rows: Rows) -> tuple[Rows, Handling]:
    """Put the fit parameters that go by row into the rows, and return the others."""
    params, n = call.params, len(rows.y)
    if call.time is not None and is_routing():
        requests = (get_routing_for_object(e) for _, e in _members(settings))
        if any(request.consumes("fit", ["time"]) for request in requests):
            times = (
                call.time if pd.api.types.is_list_like(call.time) else [call.time] * n
            )
            params = params | {"time": times}
    if shape_of(params.get("groups", rows.y))[:1] != (n,):
        raise ValueError(f"groups must have one value for each of X's {n} rows.")
    params, by_row = split_params(params, n)
    y_like = call.y.iloc[:0] if isinstance(call.y, pd.Series) else None
    handling = Handling(
        settings.on_error, settings.n_jobs, settings.verbose, params, y_like
    )
    return rows._replace(params=by_row), handling


def splitter_params(
    settings: Settings, params: dict[str, object], rows: Rows
) -> dict[str, object]:
    if not is_routing():
        params = {key: value for key, value in params.items() if key == "groups"}
    elif _has_splitter(settings):
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner="fit").add(cv=settings.cv, method_mapping=mapping)
        params = dict(router.route_params(caller="fit", params=params).cv.split)
    else:
        params = {}
    return params if rows.params is None else params_for_rows(params, rows.params)
