"""The types of what users pass and get back."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = object  # matplotlib is optional, and slow to import


class Frame(Protocol):
    """A data frame of pandas, polars, or another library that narwhals reads."""

    @property
    def columns(self) -> Iterable[Hashable]: ...

    @property
    def shape(self) -> tuple[int, ...]: ...


Floats: TypeAlias = NDArray[np.floating]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Table: TypeAlias = ArrayLike | Frame | sparse.spmatrix | sparse.sparray


#: A table whose rows can be taken: an array, a sparse matrix or any library's frame.
#: These share no interface, so `tables.py` looks at each one's type as it runs.
Indexable: TypeAlias = Any


class Regressor(Protocol):
    def predict(self, X: Table, /) -> ArrayLike: ...


class Classifier(Protocol):
    """With `predict_proba` or `decision_function`."""

    def predict(self, X: Table, /) -> ArrayLike: ...


class Splitter(Protocol):
    def split(self, X: Table, y: ArrayLike, /) -> Iterable[tuple]: ...


Column: TypeAlias = str | int
Times: TypeAlias = ArrayLike | date | pd.Period | Sequence[date | pd.Period]
Prior: TypeAlias = ArrayLike | Mapping[str, float] | Mapping[str, Sequence[str]]
Awake: TypeAlias = ArrayLike | Frame | Mapping[str, ArrayLike]
Folds: TypeAlias = int | Literal["prefit"] | Splitter | Iterable[tuple] | None
Keys: TypeAlias = (
    ArrayLike | Mapping[Hashable, Hashable] | Callable[[pd.Index], ArrayLike]
)
Bounds: TypeAlias = (
    Mapping[str, tuple[float | None, float | None] | float] | ArrayLike | None
)
Discount: TypeAlias = float | Literal["inverse_square"] | None
Seed: TypeAlias = int | np.random.RandomState | None
Tuned: TypeAlias = float | Literal["auto"]
