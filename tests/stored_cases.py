"""Stored models, with what each must go on to issue.

    python tests/stored_cases.py FOLDER

writes the cases that FOLDER lacks, so a new rule adds its fixture and changes no other.
Run it under a release, for the folder of that release's format.
"""

import pickle
import re
import sys
import uuid
import warnings
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import skops.io
from helpers import EXPORTED, is_high
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import (
    LogisticRegression,
    QuantileRegressor,
    Ridge,
    SGDRegressor,
)
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skagg
from skagg import (
    AggregationTransformer,
    GroupedAggregator,
    OnlineAggregator,
    QuantileAggregator,
)
from skagg.experts import ColumnExpert, KalmanRegressor, SleepingExpert, grid
from skagg.losses import Huber, Pinball, _resolve
from skagg.rules import EWA, Auto, Blend, Guarded, MLPoly

# Long and rough enough to reach the constants that a calm stream never meets.
ROWS = np.arange(1500)
TIME = ROWS // 3
Y = 10 + np.sin(ROWS / 20) + np.cos(ROWS**2) / 4 + 3 * (ROWS > 700)
X = pd.DataFrame(
    {name: Y + np.cos(k * ROWS**2 + k) * k / 3 for k, name in enumerate("abc", 1)}
)
X.loc[ROWS > 400, "a"] += 1
PAST, NEXT = ROWS < 120, ROWS >= 114  # the last two rounds are passed again
TRUSTED = [is_high, FrozenEstimator]

FEATURES = X.copy()
X.loc[ROWS % 7 == 0, "c"] = np.nan
WILD_X, WILD_Y = X.copy(), Y.copy()
WILD_X.loc[[1, 200, 230, 260], "b"] = 1e9, 2e3, 9e3, 1e12
WILD_Y[[300, 330, 500, 503]] = 3e3, 2e4, 1e12, 1e12
WIDE = Y[:, None] + np.cos(np.outer(ROWS + 1, np.arange(1, 106)) ** 2)
PANEL = X.assign(id=np.where(ROWS < 600, ROWS % 3, ROWS % 3 + 1))
LEVELS = X.to_numpy()[:, None] + [[-0.5], [0], [0.5]]


def learn(model, X, y, rows):
    return model.partial_fit_predict(X[rows], y[rows], time=TIME[rows])


class Case(NamedTuple):
    make: Callable[[], Any]  # the model as it is stored
    resume: Callable[[Any], np.ndarray]  # what it issues next
    formats: tuple[str, ...] = ("skagg",)
    loss: Callable[[np.ndarray], float] | None = None  # of what it issues next


def loss_of(y, model=None):
    """Score the last forecasts by the model's own loss, against these outcomes."""
    if isinstance(model, QuantileAggregator):
        losses = [Pinball(level) for level in model.quantiles]
    else:
        name = getattr(getattr(model, "aggregator", model), "loss", "squared_error")
        losses = [_resolve(name)]

    def loss(issued):
        columns = issued.reshape(len(issued), -1)[-len(y) :].T
        return np.mean([each(y, f)[abs(y) < 1e3] for each, f in zip(losses, columns)])

    return loss


def log_loss_of(labels):
    return lambda P: -np.log(P[np.arange(len(P)), labels.astype(int)]).mean()


def streaming(model, X=X, y=Y, formats=("skagg",)):
    def make():
        learn(model, X, y, PAST)
        return model

    loss = loss_of(y[NEXT][::5], model)
    return Case(make, lambda model: learn(model, X, y, NEXT)[::5], formats, loss)


def aggregator(*estimators, **options):
    return OnlineAggregator(*estimators, revisable=2, history=4, **options)


def changing_panel():
    model = GroupedAggregator(aggregator(delay=1), by="id")
    learn(model, PANEL, Y, ROWS < 117)
    model.add_expert("d").remove_expert("b")
    learn(model, CHANGED_PANEL, Y, TIME == 39)
    return model


CHANGED_PANEL = PANEL.drop(columns="b").assign(d=Y + np.sin(ROWS**2) / 5)


def regressors():
    experts = [
        ("sgd", SGDRegressor(eta0=1e-3, shuffle=False)),
        ("ridge", Ridge()),
        ("frozen", FrozenEstimator(Ridge().fit(FEATURES[:20], Y[:20]))),
        ("high", SleepingExpert(Ridge(), is_high)),
        ("kalman", KalmanRegressor()),
        ("feed", ColumnExpert("a")),
    ]
    model = aggregator(experts, delay=1, refit_every=5, refit_window=20)
    return model.fit(FEATURES[PAST], Y[PAST], time=TIME[PAST])


def resume_regressors(model):
    first = model.predict(FEATURES[:9])
    return np.append(first, learn(model, FEATURES, Y, NEXT & (ROWS < 180)))


def pipeline():
    step = AggregationTransformer(aggregator(rule=Auto(), loss=Huber(2.0)))
    last = aggregator([("kalman", KalmanRegressor())], rule=EWA(window=5))
    return make_pipeline(step, last).fit(X[PAST], Y[PAST])


def resume_pipeline(model):
    first = model.predict(X[:9])
    model[0].partial_fit(X[120:300], Y[120:300])
    return np.append(first, model.predict(X[:9]))


def transformer():
    return AggregationTransformer(aggregator()).fit(X[PAST], Y[PAST], time=TIME[PAST])


def resume_transformer(model):
    return model.partial_fit(X[NEXT], Y[NEXT], time=TIME[NEXT]).transform(X[:9])


def intervals(model):
    learn(model, X, Y, NEXT)
    return model.predict_interval(X[:3], 0.8)


FRAME = X.assign(y=Y, unique_id=ROWS % 3, ds=TIME)[ROWS < 300]
FRAME = pd.concat(
    FRAME.assign(cutoff=FRAME.ds - h, b=FRAME.b + h / 4) for h in (1, 2, 3)
).eval("low = a - 1\nhigh = a + 0.5")
FRAME = FRAME.rename(columns={"low": "a-lo-80", "high": "a-hi-80"})


def combiner(level=None, **options):
    both = "skagg", "pickle"
    return by_keywords(formats=both, level=level, revisable=2, history=4, **options)


IN_CONTEXT = X.assign(hour=ROWS % 5, kind=np.where(ROWS % 7, "a", "b"))
BY_KIND = IN_CONTEXT.drop(columns="hour")


def classifier(**options):
    table, labels = 1 / (1 + np.exp(11 - X)), np.where(Y > 11, "high", "low")

    def learn(model, rows):
        return model.partial_fit_predict_proba(
            1 - table[rows], labels[rows], time=TIME[rows], classes=["high", "low"]
        )

    def make():
        model = skagg.OnlineAggregatorClassifier(revisable=2, history=4, **options)
        learn(model, PAST)
        return model

    loss = loss_of(1.0 * (Y > 11)[NEXT][::5], OnlineAggregator(loss="log_loss"))
    return Case(make, lambda m: learn(m, NEXT)[::5, 0], ("skagg", "pickle"), loss)


SHORT = FRAME[FRAME.cutoff < 16].drop(columns=["a-lo-80", "a-hi-80"])


def on_calendar(times):
    return SHORT.assign(ds=times[SHORT.ds + 3], cutoff=times[SHORT.cutoff + 3])


def small_combiner(frame, inner=(), formats=("skagg",), before=None, **options):
    """It must give back its record too, since a file has to open whole."""
    split = frame.cutoff[SHORT.cutoff == 6].iloc[0]

    def make():
        settings = {"rule": MLPoly(), "history": 20, "revisable": 0} | dict(inner)
        model = skagg.ForecastCombiner(**settings, **options)
        return (before or type(model).fit)(model, frame[frame.cutoff < split])

    def resume(model):
        kept = []
        if before is None:
            kept = model.issued_[["y", "a", "skagg"]], model.summary()[["mae", "bias"]]
        issued = model.observe(frame).issue(frame[frame.cutoff >= split]).skagg
        return np.concatenate([*map(np.ravel, kept), issued[::3]])

    return Case(
        make, resume, formats, loss_of(frame.y[frame.cutoff >= split].values[::3])
    )


def with_experts(model, table, y, formats):
    rows, later = ROWS < 60, (ROWS >= 60) & (ROWS < 75)

    def resume(model):
        model.partial_fit(table[later], y[later], time=TIME[later])
        return getattr(model, "predict_proba", model.predict)(table[:9])

    loss = log_loss_of(y[:9]) if is_classifier(model) else loss_of(y[:9], model)
    make = partial(model.fit, table[rows], y[rows], time=TIME[rows])
    return Case(make, resume, formats, loss)


def in_arrow_types():
    prices = [Decimal(f"{value:.2f}") for value in FEATURES.b]
    kinds = pa.array(np.where(ROWS % 2, "odd", "even")).dictionary_encode()
    return FEATURES[["a"]].assign(
        price=pd.arrays.ArrowExtensionArray(pa.array(prices, pa.decimal128(10, 2))),
        kind=pd.arrays.ArrowExtensionArray(kinds),
    )


def small_cases():
    """Each holds a kind of value, or of state, that no other case does."""
    months = pd.date_range("2024-01-31", periods=30, freq="ME")
    days = pd.bdate_range("2024-03-18", periods=30, tz="Europe/Paris")
    hours = pd.date_range("2024-03-18", periods=30, freq="h")
    names = [uuid.UUID(int=k) for k in range(3)]
    few = {"rule": "mlpoly", "revisable": 2, "history": 4, "cv": 2}
    logistic = [("logistic", LogisticRegression(tol=1e-12))]
    return {
        "combiner-months": small_combiner(
            on_calendar(months).assign(region="north", size=1.0 + SHORT.unique_id),
            {"prior": {"a": 2, "b": 1, "c": 1}, "y_range": (0, 11), "revisable": 2},
            id_col=["region", "unique_id"],
            scale="size",
            lag=1,
        ),
        "combiner-business-days": small_combiner(on_calendar(days), lag=2),
        "combiner-hours": small_combiner(on_calendar(hours), lag="2h", scale=None),
        "combiner-periods": small_combiner(on_calendar(months.to_period())),
        "combiner-outcomes-only": small_combiner(
            SHORT, formats=("skagg", "skops"), before=lambda m, _: m.observe(SHORT)
        ),
        "combiner-uuid": small_combiner(
            SHORT.assign(unique_id=[names[k] for k in SHORT.unique_id]),
            formats=("skagg", "pickle"),
        ),
        "classifier-experts": with_experts(
            skagg.OnlineAggregatorClassifier(logistic, **few),
            FEATURES - 10,
            ROWS % 3,
            ("skagg",),
        ),
        "quantile-experts": with_experts(
            QuantileAggregator(
                OnlineAggregator([("line", QuantileRegressor(alpha=0))], **few),
                quantiles=[0.2, 0.8],
            ),
            FEATURES,
            Y,
            ("skagg",),
        ),
        "arrow-types": with_experts(
            OnlineAggregator([("feed", ColumnExpert("a"))], **few),
            in_arrow_types(),
            Y,
            ("pickle",),
        ),
    }


def later_cases():
    """Those that version 1 could not store."""
    return {
        "combiner": combiner(),
        "combiner-levels": combiner([50, 80], loss="absolute_error"),
        "context": streaming(aggregator(context=["hour", "kind"]), IN_CONTEXT),
        "context-convex-panel": streaming(
            GroupedAggregator(aggregator(rule="convex", context="hour"), by="kind"),
            IN_CONTEXT,
        ),
        "capped": streaming(
            aggregator(rule=Auto(bounds={"a": (0, 0.3)})),
            X.set_axis(pd.date_range("2024", periods=len(X), freq="h")),
        ),
        "combiner-capped": combiner(rule=Auto(bounds={"a": (0, 0.3)})),
        "classifier": classifier(),
        "classifier-ewa": classifier(rule="ewa", loss="brier_score"),
        "combiner-context": combiner(context="c"),
        "quantiles-of-points": streaming(
            QuantileAggregator(aggregator(), quantiles=[0.2, 0.5, 0.8])
        ),
        **small_cases(),
    }


def plain(model, X=X, y=Y, formats=("skagg",)):
    """A model with no open rounds, which goes on after its 300 rows."""

    def make():
        learn(model, X, y, ROWS < 300)
        return model

    loss = loss_of(y[300::5], model)
    return Case(make, lambda m: learn(m, X, y, ROWS >= 300)[::5], formats, loss)


def by_keywords(change=lambda model: model, formats=("skagg",), **options):
    def make():
        return change(skagg.ForecastCombiner(**options).fit(FRAME[FRAME.cutoff < 30]))

    def resume(model):
        rows = FRAME[FRAME.cutoff >= 29]
        if "first" in model.expert_names_:
            rows = rows.rename(columns=lambda name: re.sub(r"^a\b", "first", name))
        return model.observe(FRAME).issue(rows).filter(like="skagg").to_numpy()[::5]

    y = FRAME.y[FRAME.cutoff >= 29].to_numpy()[::5]
    return Case(make, resume, formats, loss_of(y, skagg.ForecastCombiner(**options)))


def with_changed_rule():
    """It is stored with a new rule that has not been applied, and is then set back."""
    case = plain(OnlineAggregator(rule="convex"))
    return Case(
        lambda: case.make().set_params(rule="ewa"),
        lambda model: case.resume(model.set_params(rule="convex")),
        ("skagg", "pickle"),
        case.loss,
    )


def fitted_once(model, table, y, formats=("skagg",)):
    def resume(model):
        return getattr(model, "predict_proba", model.predict)(table[300:600])

    loss = (log_loss_of if is_classifier(model) else loss_of)(y[300:600])
    return Case(lambda: model.fit(table[:300], y[:300]), resume, formats, loss)


def third_cases():
    """Whole histories, empty ones, and the states that version 3 brought."""
    both, shuffled = ("skagg", "pickle"), KFold(3, shuffle=True, random_state=0)
    line, logistic = Ridge(), LogisticRegression(tol=1e-12)
    sgd = SGDRegressor(shuffle=False)
    steps = [("scale", StandardScaler()), ("last", OnlineAggregator([("sgd", sgd)]))]
    nested = Blend([("default", "auto"), ("ewa", "ewa")])
    return {
        "whole": plain(OnlineAggregator(delay=1), formats=both),
        "whole-wild": plain(OnlineAggregator(), WILD_X, WILD_Y),
        "whole-trusted": plain(OnlineAggregator(rule=Auto(trusted="b")), WILD_X),
        "whole-unguarded": plain(OnlineAggregator(rule=Auto(guard=False))),
        "whole-nested": plain(OnlineAggregator(rule=nested)),
        "whole-panel": plain(GroupedAggregator(by="id"), PANEL),
        "whole-panel-apart": plain(GroupedAggregator(by="id", pooling=None), PANEL),
        "whole-quantiles": plain(QuantileAggregator(quantiles=[0.2, 0.5, 0.8]), LEVELS),
        "no-history": plain(OnlineAggregator(history=0)),
        "no-history-stack": plain(OnlineAggregator(rule="stack", history=0)),
        "no-history-panel": plain(
            GroupedAggregator(OnlineAggregator(history=0), by="id"), PANEL
        ),
        "context-ewa": streaming(aggregator(rule="ewa", context="kind"), BY_KIND),
        "changed-rule": with_changed_rule(),
        "shuffled": fitted_once(
            OnlineAggregator(
                grid(line, {"alpha": [1, 99]}), cv=shuffled, max_experts=1
            ),
            FEATURES,
            Y,
        ),
        "shuffled-classes": fitted_once(
            skagg.OnlineAggregatorClassifier([("logistic", logistic)], cv=shuffled),
            FEATURES - 10,
            Y > 10,
        ),
        "online-pipeline": fitted_once(
            skagg.OnlinePipeline(steps), FEATURES, Y, formats=both
        ),
        "keywords": by_keywords(formats=both),
        "keywords-levels": by_keywords(level=[80], lag=1, y_range=(0, None)),
        "keywords-pinball": by_keywords(loss=Pinball(0.8), scale=None),
        "keywords-convex": by_keywords(rule=Auto(convex=True, trusted=["b"])),
        "keywords-guarded": by_keywords(rule=Guarded("boa")),
        "keywords-no-history": by_keywords(history=0),
        "keywords-changed": by_keywords(
            lambda model: model.rename_expert("a", "first").remove_expert("c")
        ),
    }


def cases():
    every_format = "skagg", "pickle", "skops"
    quantiles = [0.2, 0.5, 0.8]
    return {
        **{name: streaming(aggregator(rule=rule)) for name, rule in EXPORTED.items()},
        "wild": streaming(aggregator(), WILD_X, WILD_Y),
        "wild-convex": streaming(aggregator(rule="convex", delay=2), WILD_X, WILD_Y),
        "by-row": streaming(aggregator(update="row", prior=[3, 2, 1])),
        "absolute": streaming(aggregator(loss="absolute_error")),
        "percentage": streaming(aggregator(loss="absolute_percentage_error")),
        "pinball": streaming(aggregator(loss=Pinball(0.9))),
        "log": streaming(aggregator(loss="log_loss"), X / 20, 1.0 * (Y > 10)),
        "many-experts": streaming(aggregator(rule="auto"), WIDE),
        "intervals": streaming(aggregator())._replace(
            resume=intervals, loss=lambda ends: np.ptp(ends, axis=1).mean()
        ),
        "wild-panel": streaming(
            GroupedAggregator(aggregator(), by="id"), WILD_X.join(PANEL.id), WILD_Y
        ),
        "panel-apart": streaming(
            GroupedAggregator(aggregator(rule="ewa"), by="id", pooling=None),
            PANEL,
            formats=every_format,
        ),
        "panel-mlpoly": streaming(
            GroupedAggregator(aggregator(rule="mlpoly"), by="id"), PANEL
        ),
        "changing-panel": Case(
            changing_panel,
            lambda model: learn(model, CHANGED_PANEL, Y, NEXT)[::5],
            loss=loss_of(Y[NEXT][::5]),
        ),
        "quantiles": streaming(
            QuantileAggregator(aggregator(), quantiles=quantiles), LEVELS
        ),
        "quantiles-boa": streaming(
            QuantileAggregator(aggregator(rule="boa"), quantiles=quantiles),
            LEVELS,
            formats=every_format,
        ),
        "scikit-learn-experts": Case(
            regressors, resume_regressors, every_format[:2], loss_of(Y[114:180])
        ),
        "pipeline": Case(pipeline, resume_pipeline, every_format, loss_of(Y[:9])),
        "transformer": Case(
            transformer, resume_transformer, every_format[:2], loss_of(Y[:9])
        ),
        **later_cases(),
        **third_cases(),
    }


def unfitted():
    """Objects that users pickle with their settings, outside any model."""
    others = Pinball(0.3), Huber(2.0), ColumnExpert("a"), KalmanRegressor(0.1)
    settings = {"rule": "ewa", "on_error": "sleep", "revisable": 0, "history": 50_000}
    others += (skagg.ForecastCombiner(lag=1, **settings),)
    return {**EXPORTED, **{type(item).__name__: item for item in others}}


def write(item, path):
    if path.suffix == ".skagg":
        skagg.save(item, path)
    else:
        path.write_bytes((pickle if path.suffix == ".pickle" else skops.io).dumps(item))


def read(path):
    if path.suffix == ".skagg":
        return skagg.load(path, trusted=TRUSTED)
    if path.suffix == ".pickle":
        return pickle.loads(path.read_bytes())
    return skops.io.load(path, trusted=skops.io.get_untrusted_types(file=path))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", UserWarning)
    for name, case in cases().items():
        if not (folder / f"{name}.npy").exists():
            model = case.make()
            for suffix in case.formats:
                write(model, folder / f"{name}.{suffix}")
            np.save(folder / f"{name}.npy", case.resume(model))
    for suffix in "pickle", "skops":
        if not (path := folder / f"unfitted.{suffix}").exists():
            write(unfitted(), path)
