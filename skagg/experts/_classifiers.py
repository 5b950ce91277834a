"""Classifiers as experts: labels in, and a probability for every class out."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.base import BaseEstimator

from .._input.types import Floats, Indexable
from ._calls import Terms, is_frozen, is_incremental, train
from ._routing import takes

_MAX_PASSES = 200


def _settings_named(estimator: BaseEstimator, name: str) -> list:
    """Return a parameter's values, in the estimator and in any nested in it."""
    params = estimator.get_params() if hasattr(estimator, "get_params") else {}
    return [value for key, value in params.items() if key.rpartition("__")[2] == name]


def check_classifier(name: str, estimator: BaseEstimator) -> None:
    methods = "predict_proba", "decision_function"
    if isinstance(estimator, type) or not any(hasattr(estimator, m) for m in methods):
        raise ValueError(
            f"Expert {name!r} should be a classifier with predict_proba or "
            f"decision_function; got {estimator!r}."
        )


def learnable(
    estimator: BaseEstimator, method: str, y: np.ndarray, terms: Terms
) -> np.ndarray:
    """Mark the rows it can learn: no new class once it has begun, nor a lone class."""
    if method == "partial_fit" and hasattr(estimator, "classes_"):
        return np.isin(y, _positions(estimator.classes_, terms))
    enough = is_incremental(estimator) or len(np.unique(y[~np.isnan(y)])) > 1
    return ~np.isnan(y) & enough


def train_classifier(
    estimator: BaseEstimator,
    method: str,
    X: Indexable,
    y: np.ndarray,
    weight: Floats | None,
    terms: Terms,
) -> tuple[int, ...]:
    """Train it. If it could not take the labels, return the classes of its columns."""
    classes, codes = np.array(terms.classes), y.astype(int)
    seen = np.unique(codes)
    if is_incremental(estimator) and (method != "fit" or len(seen) < len(classes)):
        first = not hasattr(estimator, "classes_")
        asks = first and takes(estimator.partial_fit, "classes")
        more = {"classes": classes} if asks else {}
        # Only `partial_fit` can be told of a class with no row. In place of `fit`, it
        # is repeated for as many passes as that might have made.
        passes = _settings_named(estimator, "max_iter") if method == "fit" else []
        for _ in range(min(max(filter(None, passes), default=1), _MAX_PASSES)):
            train(estimator, "partial_fit", X, classes[codes], weight, terms, **more)
        return ()
    try:
        train(estimator, "fit", X, classes[codes], weight, terms)
        return ()
    except ValueError:  # XGBoost takes only 0, 1, 2 and so on, with no gap
        if classes[seen].tolist() == list(range(len(seen))):
            raise
    train(estimator, "fit", X, np.searchsorted(seen, codes), weight, terms)
    return tuple(seen.tolist())


def _positions(labels: ArrayLike | tuple, terms: Terms) -> np.ndarray:
    known = {label: k for k, label in enumerate(terms.classes)}
    given = np.asarray(labels).tolist()
    if all(label in known for label in given):
        return np.array([known[label] for label in given])
    if given == list(range(len(known))):  # it was fitted on encoded labels
        return np.arange(len(known))
    raise ValueError(f"Its classes {given} are not all among {list(known)}.")


def probabilities(
    estimator: BaseEstimator, X: Indexable, columns: tuple[int, ...], terms: Terms
) -> np.ndarray:
    """Return its probabilities by row and class, with 0 for a class it has not seen."""
    if hasattr(estimator, "predict_proba"):
        # Naive Bayes takes the logarithm of an unseen class's share.
        with np.errstate(divide="ignore", invalid="ignore"):
            table = np.asarray(estimator.predict_proba(X), float)
    else:
        scores = np.asarray(estimator.decision_function(X), float)
        inner = estimator.estimator if is_frozen(estimator) else estimator
        if scores.ndim > 1 and "ovo" in _settings_named(
            inner, "decision_function_shape"
        ):
            raise ValueError(
                "Its scores are by pair. Use decision_function_shape='ovr'."
            )
        table = softmax(np.c_[0 * scores, scores] if scores.ndim == 1 else scores, 1)
    at = columns or _positions(getattr(estimator, "classes_", terms.classes), terms)
    if table.shape != (X.shape[0], len(at)):
        raise ValueError(
            f"It gave shape {table.shape} for {X.shape[0]} rows and {len(at)} classes."
        )
    if (np.isinf(table) | (table < 0)).any():
        raise ValueError("It gave a probability that is negative or infinite.")
    result = np.zeros((len(table), len(terms.classes)))
    result[:, at] = table
    total = result.sum(axis=1, keepdims=True)
    return result / np.where(total > 0, total, np.nan)
