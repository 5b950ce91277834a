"""Any library's data frame, through narwhals: columns out of it, and new ones in."""

from collections.abc import Hashable
from functools import cached_property
from typing import Generic, TypeVar, cast

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.stable.v2.typing import IntoDataFrame

from .tables import as_pandas, refuse_lazy

Native = TypeVar("Native")


class AnyFrame(Generic[Native]):
    def __init__(self, native: Native, name: str) -> None:
        self.native: pd.DataFrame = native
        self.name = name
        if isinstance(native, pd.DataFrame) and native.columns.is_unique:
            self.columns: list[Hashable] = native.columns.tolist()
            # statsforecast used to write the series into the index.
            self._in_index, self._n_rows = native.index.names, len(native)
        else:
            self.columns, self._in_index = list(self._frame.columns), []
            self._n_rows = len(self._frame)

    @cached_property
    def _frame(self) -> nw.DataFrame:
        """The frame through narwhals, which pandas is read more quickly without."""
        try:
            return nw.from_native(cast(IntoDataFrame, self.native), eager_only=True)
        except TypeError:
            refuse_lazy(self.native, self.name)
            raise TypeError(
                f"{self.name} must be a pandas or polars DataFrame; got "
                f"{type(self.native).__name__}."
            ) from None
        except ValueError as error:
            raise ValueError(
                f"{self.name} has duplicate column names. {error}"
            ) from None

    def __len__(self) -> int:
        return self._n_rows

    def __contains__(self, column: Hashable) -> bool:
        return column in self.columns or (
            column is not None and column in self._in_index
        )

    def column(self, column: Hashable, parameter: str) -> pd.Series:
        if column not in self:
            raise ValueError(
                f"{self.name} has no column {column!r}, which {parameter} names. Its "
                f"columns are {self.columns}."
            )
        if not isinstance(self.native, pd.DataFrame):
            return as_pandas(self._frame.get_column(str(column)))
        if column in self.columns:
            return self.native[column]
        return self.native.index.get_level_values(column).to_series()

    def to_pandas(self) -> pd.DataFrame:
        """Return the columns as a plain pandas frame, whose rows count from 0."""
        return pd.DataFrame({c: self.column(c, "").array for c in self.columns})

    def with_columns(self, columns: dict[str, np.ndarray]) -> Native:
        """Return a new frame of the same kind, rows, order and index, plus these."""
        if isinstance(self.native, pd.DataFrame):
            # Not `assign`, which warns of wide frames read from a file.
            again = [name for name in columns if name in self.columns]
            old = self.native.drop(columns=again) if again else self.native
            new = pd.DataFrame(columns, old.index)
            new.columns.name = old.columns.name
            result = pd.concat([old, new], axis=1)
            result.attrs = self.native.attrs
            return result
        kind = self._frame.implementation
        series = (nw.new_series(name, a, backend=kind) for name, a in columns.items())
        # These libraries mark a missing value by null, and a NaN would spoil a mean.
        nulls = (nw.when(~nw.col(c).is_nan()).then(nw.col(c)).alias(c) for c in columns)
        return cast(
            Native, self._frame.with_columns(*series).with_columns(*nulls).to_native()
        )
