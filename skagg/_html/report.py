"""Put the verdict, the tables and the plots into one page."""

from base64 import b64encode
from importlib.resources import files
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import plot
from .._estimators.base import Estimator
from .._public import public
from .._report.groups import Groups
from .._report.record import Record
from .._report.scores import plain_mean, unique_labels
from .verdict import finding, headline

_RIVALS = {
    "mean": "the plain mean",
    "median": "the median",
    "best so far": "the best expert so far",
}
#: The columns of `summary` that are shown, beside any coverage.
_COLUMNS = "loss regret regret_se rmse mae wape bias accuracy revision awake weight"
_N_WORST = 4


class Section(NamedTuple):
    title: str
    text: str
    table: pd.DataFrame | None = None
    pictures: tuple[str, ...] = ()  # as PNG, in base 64


@public("skagg")
def report(model: Estimator, path: str | PathLike[str]) -> None:
    """Write a report on a model's history, as one HTML file that needs no network.

    It opens with a verdict in plain sentences. The tables and plots follow. It needs
    the `report` extra.

    Parameters
    ----------
    model : estimator
        Any of skagg's estimators, fitted with a history. A pipeline's last step is
        used.
    path : str or path
        The file to write.

    See Also
    --------
    OnlineAggregator.summary : The table that the verdict comes from.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator().fit([[1, 3], [2, 5]], [1.5, 3], time=[0, 1])
    >>> report(model, "report.html")  # doctest: +SKIP
    """
    try:
        import matplotlib  # noqa: F401
        from jinja2 import Environment
    except ImportError:
        raise ImportError(
            "A report needs Jinja2 and matplotlib: install skagg's 'report' extra."
        ) from None
    model = model.steps[-1][1] if hasattr(model, "steps") else model
    model = getattr(model, "aggregator_", model)
    if not isinstance(model, Estimator):
        raise TypeError(f"model must be one of skagg's, not a {type(model).__name__}.")
    record, table = model._record().required(), model.summary()
    samples = record.samples()
    n_rounds = len(np.unique(samples.rounds[~np.isnan(samples.y + samples.forecast)]))
    if not n_rounds:
        raise ValueError("No forecast has its outcome yet. Report once some have come.")

    rivals = zip(unique_labels(list(_RIVALS), record.experts), _RIVALS.values())
    findings = [
        finding(v, table.loc[k], n_rounds) for k, v in rivals if k in table.index
    ]
    unit = "rounds" if record.horizon is None else "cutoffs"
    environment = Environment(autoescape=True)
    environment.filters["cell"] = _cell
    page = environment.from_string(
        (files(__package__) / "page.html").read_text("utf-8")
    )
    text = page.render(
        headline=headline(findings, n_rounds, unit),
        findings=findings,
        scope=_scope(record, table, f"{n_rounds:,} {unit}"),
        sections=_sections(model, record, table),
    )
    Path(path).write_text(text, "utf-8")


def _scope(record: Record, table: pd.DataFrame, rounds: str) -> str:
    loss = "pinball loss" if record.levels else record.loss._label.replace("_", " ")
    text = f"It rests on {table.n_rows.iloc[0]:,} forecasts from {rounds}."
    if record.shortfall:
        text += f" The history holds only {record.shortfall.text}."
    return f"{text} The loss is the mean {loss}."


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _picture(
    display: Any, model: Estimator, height: float = 3.6, **options: object
) -> str:
    from matplotlib.figure import Figure

    figure, data = Figure((8, height), dpi=110, layout="constrained"), BytesIO()
    display.from_estimator(model, ax=figure.subplots(), **options)
    figure.savefig(data, format="png")
    return b64encode(data.getvalue()).decode()


def _sections(model: Estimator, record: Record, table: pd.DataFrame) -> list[Section]:
    """Return those that apply to this model."""
    shown = [name for name in _COLUMNS.split() if name in table]
    shown += table.filter(like="coverage").columns.tolist()
    sections = [
        Section(
            "Errors",
            "Each forecast is scored where it was made. A negative regret means that "
            "the combination, in the first row, did better. The best expert so far is "
            "the one that you could have picked at the time.",
            table[shown].dropna(axis=1, how="all"),
        )
    ]
    if not record.levels:
        height = max(3.6, 1 + 0.17 * min(len(record.experts), 26))
        weights = _picture(plot.WeightsDisplay, model, height)
        regret = _picture(plot.RegretDisplay, model, max_experts=4)
        text = "The combination's summed loss, less each rival's. Below 0 it leads."
        sections += [
            Section("Weights", "How much each expert counted.", None, (weights,)),
            Section("Regret", text, None, (regret,)),
        ]
    has_horizons = record.horizon is not None and np.ptp(record.horizon) > 0
    if has_horizons:
        errors = _picture(plot.LossDisplay, model, by="horizon", oracles=False)
        text = "The combination, the mean and the best experts in hindsight."
        sections.append(Section("Error by horizon", text, None, (errors,)))
    if record.ends is not None or (record.horizon is None and not record.classes):
        by = "horizon" if has_horizons else None
        coverage = _picture(plot.CoverageDisplay, model, by=by)
        text = (
            "How often the outcomes fell where they were expected. Dashes are the aim."
        )
        sections.append(Section("Coverage", text, None, (coverage,)))
    if record.has_series and len(record.series_labels) > 1:
        sections.append(_worst_series(model, record))
    if not record.is_unordered:
        health = model.health()[["status", "awake", "error_ratio"]]
        text = "Whether each expert has lately been unlike its own past."
        sections.append(Section("Health of the feeds", text, health))
    return sections


def _worst_series(model: Estimator, record: Record) -> Section:
    # These are `summary`'s losses by series, without the cost of its other columns.
    pair = np.c_[record.forecast, plain_mean(record.F, record.awake)]
    losses = record.loss(record.y[:, None], pair)
    groups = Groups([pd.Index(record.series)], record.rounds)
    means = groups.mean(losses, record.sample_weight[:, None])
    labels = pd.Index(record.series_labels, tupleize_cols=False)[groups.labels]
    table = pd.DataFrame(means, labels, ["loss", "mean's loss"])
    table = table[table["mean's loss"] > 0]
    table = table.assign(ratio=table.loss / table["mean's loss"]).nlargest(
        _N_WORST, "ratio"
    )
    pictures = (
        _picture(plot.ForecastDisplay, model, 2.4, series=k) for k in table.index
    )
    text = "The series on which it does worst against the plain mean."
    return Section("Where it does worst", text, table, tuple(pictures))
