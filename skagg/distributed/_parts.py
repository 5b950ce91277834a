"""What a worker does: divide a partition's rows, or run one part's combiner."""

import re
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from .._estimators.combiner import ForecastCombiner
from .._input.caller import collecting_warnings
from .._input.frames import AnyFrame
from .._input.series import plain_spelling
from .._storage.file import load, save

#: In a piece, this column has each row's position in its partition.
_POSITION = "__skagg_position__"
#: The combiner's messages name rows as in "row 7", or "Rows 7 and 9".
_ROW_NUMBERS = re.compile(r"\b([Rr]ows? )(\d+)(?: and (\d+))?")


class PieceFile(NamedTuple):
    """The rows of one partition that belong to one part."""

    path: Path
    first: int  # the position of the partition's first row in the whole frame


def attempt(function: Callable, *arguments: object) -> object:
    """Return the function's result, or else its error."""
    try:
        return function(*arguments)
    except Exception as error:
        return error


def write_pieces(
    rows: pd.DataFrame, keys: tuple[Hashable, ...], n_parts: int, prefix: Path
) -> tuple[int, dict[str, Path]]:
    """Return the number of rows, and the file of each part that has any.

    Stored parts depend on this hash. It ignores a label's type, as the combiner does.
    """
    hashes, paths = np.zeros(len(rows), np.int64), {}
    for key in keys:
        column = AnyFrame(rows, "frame").column(key, "id_col")
        codes, labels = pd.factorize(column, use_na_sentinel=False)
        texts = (str(plain_spelling(label)).encode() for label in labels)
        own = np.fromiter(map(zlib.crc32, texts), np.int64)
        hashes = (31 * hashes + own[codes]) % (2**31 - 1)
    numbered = rows.assign(**{_POSITION: np.arange(len(rows))})
    for part, piece in numbered.groupby(hashes % n_parts):
        paths[str(part)] = Path(f"{prefix}-{part}.parquet")
        piece.to_parquet(paths[str(part)], index=True)
    return len(rows), paths


def _with_categories(rows: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    """Make these columns categorical again. Parquet forgets that for numbers."""
    return rows.astype(dict.fromkeys(names, "category"))


def read_rows(path: Path, categorical: list[Hashable]) -> pd.DataFrame:
    return _with_categories(pd.read_parquet(path), categorical)


def _opened(settings: ForecastCombiner, path: Path | None) -> ForecastCombiner:
    """Return a part's combiner. It refuses settings that it cannot go on under."""
    if path is None:
        return clone(settings)
    values = settings.get_params().values()
    own = [v for v in values if callable(v) and not isinstance(v, BaseEstimator)]
    return load(path, trusted=own).set_params(**settings.get_params(deep=False))


class PartCall(NamedTuple):
    """One call, as each part makes it."""

    settings: ForecastCombiner
    method: str
    arguments: dict[str, object]
    categorical: list[Hashable]
    work: Path

    def run(
        self, part: str, path: Path | None, pieces: list[PieceFile]
    ) -> tuple[pd.DataFrame | None, list[str]]:
        """Write the new state and the result. Return its empty form, and warnings."""
        tables = [pd.read_parquet(piece.path) for piece in pieces]
        positions = np.concatenate(
            [table.pop(_POSITION) + piece.first for table, piece in zip(tables, pieces)]
        )
        rows = _with_categories(pd.concat(tables), self.categorical)
        del tables
        combiner = _opened(self.settings, path)
        try:
            with collecting_warnings() as messages:
                result = getattr(combiner, self.method)(rows, **self.arguments)
        except (ValueError, TypeError) as error:
            error.args = (self._renumbered(str(error), rows, positions),)
            raise
        save(combiner, self.work / f"{part}.skagg")
        messages = [self._renumbered(text, rows, positions) for text in messages]
        if result is combiner:
            return None, messages
        result.to_parquet(self.work / "results" / f"{part}.parquet", index=True)
        return result.iloc[:0].copy(), messages

    def _renumbered(self, text: str, rows: pd.DataFrame, positions: np.ndarray) -> str:
        """Count a message's rows in the whole frame, and say which forecast one is."""
        if not (found := _ROW_NUMBERS.search(text)):
            return text
        numbers = [int(number) for number in found.groups()[1:] if number]
        if max(numbers) >= len(rows):  # the words were part of a name
            return text
        layout = self.settings._layout()
        row = AnyFrame(rows.iloc[numbers[-1:]], "frame")
        keys = [
            key for key in (*layout.series, layout.time, layout.cutoff) if key in row
        ]
        where = ", ".join(f"{key}={row.column(key, '').iloc[0]}" for key in keys)
        named = found[1] + " and ".join(str(positions[k]) for k in numbers)
        text = text[: found.start()] + named + text[found.end() :]
        return f"{text} Row {positions[numbers[-1]]} has {where}."


def summarise(
    settings: ForecastCombiner, path: Path, table_of: Callable[..., pd.DataFrame]
) -> tuple[pd.DataFrame, int, list[str]] | None:
    """Return a part's table, its number of series, and its warnings."""
    if not (combiner := _opened(settings, path)).__sklearn_is_fitted__():
        return None  # it has only had outcomes
    with collecting_warnings() as messages:
        return table_of(combiner), len(combiner._state.series), messages
