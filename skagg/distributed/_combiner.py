"""The calls of a combiner in parts.

Each call has three steps. The workers first write each part's rows to the folder. Then
they run each part's combiner, and save it under a new name. Last, the caller replaces
one small file that lists the parts' current names. So a task may run twice, and a call
that fails changes nothing.
"""

from __future__ import annotations

import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterable
from itertools import chain
from operator import methodcaller
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from .._estimators.combiner import ForecastCombiner
from .._input.caller import lock_of, warn
from .._input.params import check, check_count
from .._input.types import Keys, Times
from .._public import public
from .._report.summary import added_up
from ._parts import PartCall, PieceFile, attempt, read_rows, summarise, write_pieces

if TYPE_CHECKING:
    import dask.dataframe as dd


Result = TypeVar("Result")


@public("skagg.distributed")
class DistributedCombiner:
    """Divide the series into parts, and keep a `ForecastCombiner` for each.

    Each call does its work at once, on the current Dask client, or else on Dask's
    default scheduler. It changes every part, or none.

    Parameters
    ----------
    combiner : ForecastCombiner
        It only holds the settings.
    folder : str or path
        Where all the state and the results are kept. Every worker must reach it under
        this path. A new object on the same folder goes on from there.
    n_parts : int
        The number of parts. Series learn from each other only within a part, so take
        as few as fit in the workers' memory. It cannot change for a folder.

    See Also
    --------
    skagg.ForecastCombiner : The same calls, on a frame in memory.

    Examples
    --------
    >>> import tempfile
    >>> import dask.dataframe as dd
    >>> import pandas as pd
    >>> from skagg import ForecastCombiner
    >>> cv = pd.DataFrame({"cutoff": [0, 0, 1, 1], "ds": [1, 2, 2, 3], "y": 10.0})
    >>> cv = dd.from_pandas(cv.assign(unique_id="shop", good=10.0, bad=14.0), 2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model = DistributedCombiner(ForecastCombiner(rule="mlpoly"), folder, 4)
    ...     model.fit_predict(cv).skagg.compute().round(1).tolist()
    [12.0, 12.0, 10.0, 10.7]
    """

    def __init__(
        self, combiner: ForecastCombiner, folder: str | os.PathLike, n_parts: int
    ) -> None:
        is_combiner = isinstance(combiner, ForecastCombiner)
        check("combiner", combiner, is_combiner, "a ForecastCombiner")
        check_count("n_parts", n_parts, 1)
        self.combiner = clone(combiner)
        self.folder = Path(folder).resolve()
        self.n_parts = int(n_parts)
        self._files()

    def fit_predict(self, frame: dd.DataFrame) -> dd.DataFrame:
        """Forget everything, then play a cross-validation frame cutoff by cutoff.

        Parameters
        ----------
        frame : Dask DataFrame
            With the series, time, cutoff, outcome and models, in any order of rows.

        Returns
        -------
        Dask DataFrame
            The same rows, part by part, with each forecast as it would be issued.
        """
        return self._call("fit_predict", frame)

    def observe(self, actuals: dd.DataFrame) -> Self:
        """Take a Dask frame of outcomes, as `ForecastCombiner.observe` does."""
        self._call("observe", actuals)
        return self

    def issue(self, frame: dd.DataFrame, cutoff: Times | None = None) -> dd.DataFrame:
        """Forecast, and remember the rows until their outcomes come.

        Parameters
        ----------
        frame : Dask DataFrame
            The models' forecasts by series and time.
        cutoff : time, optional
            The time of issue, if the frame has no column for it.

        Returns
        -------
        Dask DataFrame
            The same rows, part by part, with the combined forecast added.
        """
        return self._call("issue", frame, cutoff=cutoff)

    def summary(
        self,
        by: Keys | None = None,
        last: int | None = None,
        *,
        threshold: float | None = None,
    ) -> pd.DataFrame:
        """Add up the parts' tables. The arguments are `ForecastCombiner.summary`'s.

        Returns
        -------
        DataFrame
            Each part counts by its rows. Standard errors are upper bounds.
        """
        table = methodcaller("summary", by, last, threshold=threshold)
        paths = (self.folder / name for name in self._files().values())
        found = _in_parallel(summarise, [(self.combiner, p, table) for p in paths])
        if not (found := [each for each in found if each is not None]):
            raise NotFittedError(f"No forecast has been issued in {self.folder} yet.")
        tables, n_series, messages = map(list, zip(*found))
        _warn_once(messages)
        return added_up(tables, n_series)

    def _files(self) -> dict[str, str]:
        """Return the current file of each part that has had any rows."""
        if not (path := self.folder / "parts.json").exists():
            return {}
        stored = json.loads(path.read_text("utf-8"))
        if stored["n_parts"] != self.n_parts:
            raise ValueError(
                f"{self.folder} holds {stored['n_parts']} parts, but n_parts is "
                f"{self.n_parts}. Series would change their parts, so use a new folder."
            )
        return stored["files"]

    def _call(self, method: str, frame: dd.DataFrame, **arguments: object) -> Any:
        import dask.dataframe as dd

        check("frame", type(frame), isinstance(frame, dd.DataFrame), "a Dask DataFrame")
        self.combiner._check_parameters()
        name = f"{pd.Timestamp.now('UTC'):%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:8]}"
        with lock_of(self):
            before, work = self._files(), self.folder / "work" / name
            files = {} if method == "fit_predict" else before
            try:
                pieces = self._divide(frame, work)
                if not pieces and method != "observe":
                    raise ValueError("frame has no rows.")
                categorical = list(frame.select_dtypes("category").columns)
                call = PartCall(self.combiner, method, arguments, categorical, work)
                paths = {part: self.folder / file for part, file in files.items()}
                tasks = [(k, paths.get(k), own) for k, own in pieces.items()]
                done = _in_parallel(call.run, tasks)
                _warn_once(messages for _, messages in done)
                self._commit(work, list(pieces), before, files)
            finally:
                shutil.rmtree(work, ignore_errors=True)
        if method == "observe":
            return None
        results = [self.folder / "results" / name / f"{k}.parquet" for k in pieces]
        meta = dd.utils.clear_known_categories(done[0][0])
        return dd.from_map(read_rows, results, args=[categorical], meta=meta)

    def _divide(self, frame: dd.DataFrame, work: Path) -> dict[str, list[PieceFile]]:
        """Write the frame's rows by part, and return the pieces that each part has."""
        (work / "results").mkdir(parents=True)
        keys = self.combiner._layout().series
        tasks = [
            (rows, keys, self.n_parts, work / f"partition-{k}")
            for k, rows in enumerate(frame.to_delayed())
        ]
        pieces: dict[str, list[PieceFile]] = {}
        first = 0
        for n_rows, paths in _in_parallel(write_pieces, tasks):
            for part, path in paths.items():
                pieces.setdefault(part, []).append(PieceFile(path, first))
            first += n_rows
        return pieces

    def _commit(
        self, work: Path, parts: list[str], before: dict[str, str], old: dict[str, str]
    ) -> None:
        """Let the parts that were saved in `work` take the place of the `old` ones."""
        if self._files() != before:
            raise RuntimeError(
                f"Another process changed {self.folder} during this call. Run it again."
            )
        files = old | {part: f"part-{part}-{work.name}.skagg" for part in parts}
        for part in parts:
            (work / f"{part}.skagg").replace(self.folder / files[part])
        if any((work / "results").iterdir()):
            (self.folder / "results").mkdir(exist_ok=True)
            (work / "results").replace(self.folder / "results" / work.name)
        with open(work / "parts.json", "w", encoding="utf-8") as file:
            json.dump({"n_parts": self.n_parts, "files": files}, file)
            file.flush()
            os.fsync(file.fileno())
        (work / "parts.json").replace(self.folder / "parts.json")
        for name in set(before.values()) - set(files.values()):
            (self.folder / name).unlink(missing_ok=True)


def _in_parallel(function: Callable[..., Result], tasks: list[tuple]) -> list[Result]:
    """Raise an error only once every task has ended, so that none writes afterwards."""
    import dask

    results = dask.compute(*(dask.delayed(attempt)(function, *task) for task in tasks))
    if errors := [each for each in results if isinstance(each, Exception)]:
        raise errors[0]
    return list(results)


def _warn_once(messages_by_part: Iterable[list[str]]) -> None:
    for message in dict.fromkeys(chain.from_iterable(messages_by_part)):
        warn(message)
