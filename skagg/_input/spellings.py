"""How forecasting libraries name a model's quantiles, and its other columns."""

import re
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import NamedTuple

_NUMBER = r"(?P<number>\d+(?:\.\d+)?)"
#: Each spelling of a quantile, with what turns the number in it into the level.
_QUANTILES = {
    rf"(?P<model>.+)-lo-{_NUMBER}": lambda percent: 0.5 - percent / 200,  # Nixtla
    rf"(?P<model>.+)-hi-{_NUMBER}": lambda percent: 0.5 + percent / 200,
    rf"(?P<model>.+)-q-{_NUMBER}": lambda percent: percent / 100,
    r"(?P<model>.+)-median(?P<number>)": lambda _: 0.5,  # neuralforecast
    r"(?P<model>.+)_ql?(?P<number>0\.\d+)": float,  # neuralforecast, darts
    r"(?P<model>)(?:q_)?(?P<number>0\.\d+)": float,  # AutoGluon, Chronos, skforecast
}
#: Columns that go with a model, but are no quantile of a stated level.
_OTHERS = (
    r"(?P<model>.+)-(loc|scale|df|mu|std|probs|logits|total_count|log_mu)(-\d+)?",
    r"(?P<model>.+)-(lambda|weight)-\d+",
    r"(?P<model>.+)_(lower|upper)",
    r"(?P<model>)(lower_bound|upper_bound|pred_boot_\d+)",
)
#: The point forecasts of the libraries whose quantiles name no model.
POINTS = "predictions", "mean", "pred", "yhat"


def end_name(quantile: float) -> str:
    """Return the ending of the name of that quantile's column, such as "lo-80"."""
    return f"{'lo' if quantile < 0.5 else 'hi'}-{round(abs(200 * quantile - 100), 9):g}"


@lru_cache(4096)
def quantile_in(column: Hashable) -> tuple[str, float] | None:
    """Return the model and level that a column names. The model may be ""."""
    for spelling, level_of in _QUANTILES.items():
        if found := re.fullmatch(spelling, str(column)):
            return found["model"], round(level_of(float(found["number"] or 0)), 12)
    return None


class Roles(NamedTuple):
    """What each of a frame's columns of forecasts is."""

    points: list[Hashable]
    quantiles: dict[Hashable, tuple[Hashable, float]]  # its point's column, its level
    unread: list[Hashable]  # those that can serve as neither


def roles_of(columns: Sequence[Hashable]) -> Roles:
    """Sort columns by their names. A median stands in for a point that is absent."""
    named = {column: found for column in columns if (found := quantile_in(column))}
    point_of = {model: c for c, (model, level) in named.items() if level == 0.5}
    point_of |= {str(median): median for median in point_of.values()}
    point_of |= {str(column): column for column in columns if column not in named}
    if usual := [name for name in POINTS if name in point_of]:
        point_of[""] = usual[0]
    roles = Roles([], {}, [])
    for column in columns:
        if column not in named:
            matches = (re.fullmatch(spelling, str(column)) for spelling in _OTHERS)
            models = [match["model"] for match in matches if match]
            is_other = any(not model or model in point_of for model in models)
            (roles.unread if is_other else roles.points).append(column)
        elif (point := point_of.get(named[column][0])) is None:
            roles.unread.append(column)
        elif point == column:
            roles.points.append(column)
        else:
            roles.quantiles[column] = point, named[column][1]
    return roles
