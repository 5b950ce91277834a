"""The classifier's log loss, beside stacking's, soft voting's and the experts'."""

import numpy as np
import pandas as pd
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    RandomForestClassifier,
    StackingClassifier,
)
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tables import feature_tables, show

from skagg import OnlineAggregatorClassifier

EXPERTS = [
    ("linear", make_pipeline(StandardScaler(), LogisticRegression(max_iter=500))),
    ("boosting", HistGradientBoostingClassifier(random_state=0)),
    ("forest", RandomForestClassifier(min_samples_leaf=2, random_state=0)),
    ("neighbours", make_pipeline(StandardScaler(), KNeighborsClassifier(15))),
]


def _beside_rivals(own, X, y, X_test, y_test):
    stack = StackingClassifier(EXPERTS).fit(X, y)
    each = [expert.predict_proba(X_test) for expert in stack.estimators_]
    return {
        "skagg": log_loss(y_test, own),
        "stacking": log_loss(y_test, stack.predict_proba(X_test)),
        "soft voting": log_loss(y_test, np.mean(each, axis=0)),
        "best expert": min(log_loss(y_test, table) for table in each),
    }


def classes(folder):
    rows = {}
    for name, X, y, day, past in feature_tables(folder):
        y = np.digitize(y, np.quantile(y[past], [1 / 3, 2 / 3]))
        model = OnlineAggregatorClassifier(EXPERTS).fit(
            X[past], y[past], time=day[past]
        )
        own = model.partial_fit_predict_proba(X[~past], y[~past], time=day[~past])
        rows[name] = _beside_rivals(own, X[past], y[past], X[~past], y[~past])
    for row in rows.values():
        row["÷ stacking"] = row["skagg"] / row["stacking"]
    show("Log loss", rows)

    data = pd.read_csv(folder / "classes" / "football.csv.gz")
    X = data.filter(like=":")
    X.columns = X.columns.str.split(":", expand=True)
    model = OnlineAggregatorClassifier().fit(X, data.y, time=data["round"])
    print("\nfootball:", model.summary().loss[["aggregate", "mean"]].round(4).to_dict())
