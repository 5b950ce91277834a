"""Whatever `StackingRegressor` accepts, `OnlineAggregator` does, to the same effect."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import (
    HistGradientBoostingRegressor,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.feature_extraction import DictVectorizer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from sklearn.svm import SVR
from xgboost import XGBRegressor

from skagg import OnlineAggregator

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 3))
Y = X @ [2, -1, 0] + RNG.normal(size=120) / 4
FRAME = pd.DataFrame(X, RNG.permutation(120), list("abc"))
KINDS = FRAME.assign(kind=pd.Categorical(RNG.choice(["x", "y"], 120)))
TEXTS = [" ".join(["high" if a > 0 else "low"] * (1 + int(abs(a)))) for a in X[:, 0]]
WEIGHTED = {"sample_weight": RNG.exponential(size=120) ** 3}
LIGHT = {"n_estimators": 10, "min_child_samples": 5, "verbose": -1, "n_jobs": 1}
XGB = {"n_estimators": 10, "n_jobs": 1}


def flatten(images):
    return images.reshape(len(images), -1)


def count_items(baskets):
    return np.array([[len(basket)] for basket in baskets])


def case(expert=None, X=X, y=Y, fit=None, **options):
    return expert or Ridge(), X, y, fit or {}, options


text = make_pipeline(TfidfVectorizer(), Ridge())
encode = make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough")
CASES = {
    "lists": case(X=X.tolist(), y=Y.tolist()),
    "pandas": case(X=FRAME, y=pd.Series(Y, FRAME.index)),
    "polars": case(X=pl.DataFrame(FRAME.to_dict("list")), y=pl.Series(Y)),
    "pyarrow": case(X=pa.table(FRAME.to_dict("list"))),
    "sparse": case(X=sparse.coo_array(X)),
    "a column for y": case(y=Y[:, None]),
    "categories": case(make_pipeline(encode, Ridge()), KINDS),
    "gaps": case(HistGradientBoostingRegressor(max_iter=5), np.where(X > 1, np.nan, X)),
    "a list of documents": case(text, TEXTS),
    "a Series of documents": case(text, pd.Series(TEXTS)),
    "dicts": case(make_pipeline(DictVectorizer(), Ridge()), FRAME.to_dict("records")),
    "ragged rows": case(
        make_pipeline(FunctionTransformer(count_items), Ridge()),
        [words.split() for words in TEXTS],
    ),
    "images": case(make_pipeline(FunctionTransformer(flatten), Ridge()), X[..., None]),
    "one dimension": case(IsotonicRegression(out_of_bounds="clip"), X[:, 0]),
    "cv=None": case(cv=None),
    "a splitter": case(cv=KFold(3, shuffle=True, random_state=0)),
    "a list of folds": case(cv=list(KFold(3).split(X))),
    "prefit": case(Ridge().fit(X[:50], Y[:50]), cv="prefit"),
    "frozen": case(FrozenEstimator(Ridge().fit(X[:50], Y[:50]))),
    "weights": case(fit=WEIGHTED),
    "weights, a search": case(GridSearchCV(Ridge(), {"alpha": [1]}), fit=WEIGHTED),
    "weights, a wrapper": case(TransformedTargetRegressor(Ridge()), fit=WEIGHTED),
    "weights, a vote": case(VotingRegressor([("r", Ridge())]), fit=WEIGHTED),
    "a network that stops early": case(
        MLPRegressor(
            hidden_layer_sizes=3, max_iter=5, early_stopping=True, random_state=0
        )
    ),
    "SGD that stops early": case(SGDRegressor(early_stopping=True, random_state=0)),
    "LightGBM": case(LGBMRegressor(**LIGHT), KINDS, fit=WEIGHTED),
    "XGBoost": case(XGBRegressor(**XGB, enable_categorical=True), KINDS, fit=WEIGHTED),
}


def assert_same_expert(expert, X, y, fit, options):
    experts = [("expert", expert), ("other", "drop")]
    stack = StackingRegressor(experts, **options).fit(X, y, **fit)
    model = OnlineAggregator(experts, rule="uniform", **options).fit(X, y, **fit)
    assert_allclose(model.predict(X), stack.transform(X)[:, 0], rtol=1e-5)
    assert np.isfinite(model.partial_fit_predict(X, y, **fit)).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_case_that_stacking_accepts(name):
    assert_same_expert(*CASES[name])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
def test_an_evaluation_set_is_routed(library):
    with config_context(enable_metadata_routing=True):
        params = {"eval_set": [(X[:20], -Y[:20])]}
        if library == "lightgbm":
            expert = LGBMRegressor(**LIGHT, early_stopping_round=2)
        else:
            expert = XGBRegressor(**XGB, early_stopping_rounds=2)
        model = OnlineAggregator([("e", expert.set_fit_request(eval_set=True))])
        routed = model.fit(X, Y, **params).estimators_[0]
    assert_allclose(routed.predict(X), expert.fit(X, Y, **params).predict(X))


def test_a_precomputed_kernel_is_taken_as_stacking_takes_it():
    K = X @ X.T
    models = (
        OnlineAggregator([("svr", SVR(kernel=kernel))]).fit(table, Y)
        for kernel, table in {"precomputed": K, "linear": X}.items()
    )
    assert_allclose(*(m.predict(t[:9]) for m, t in zip(models, (K, X))), atol=0.01)
