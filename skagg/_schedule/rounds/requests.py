"""The requests that an aggregator has answered, by their ids.

A call must cost the same however many rows wait, and must leave the old state as it
was. So the ids are spread over many small dicts, and a change copies only its own.
"""

from collections.abc import Hashable, Iterator, Sequence
from itertools import groupby
from math import isnan
from typing import NamedTuple

import numpy as np

from ..._engine.limits import memory_limit
from ..._input.caller import warn
from ..._input.rows import Rows
from ..._input.types import Floats, Ints
from .history import Block, concatenated

_BRANCHES = 64
#: Waiting rows may take this share of the memory limit.
_SHARE_OF_MEMORY = 0.25
#: Ids are dropped in batches of this share, since finding the oldest is slow.
_SLACK = 0.1
#: About so many bytes go to the Python objects of one waiting row.
_OVERHEAD = 3000


class Served(NamedTuple):
    """Rows as they were served. A classifier's sample has a row for each class."""

    block: Block
    kept: Floats  # what the rule needs, to learn from the outcome
    risk: Floats | None
    features: Rows | None  # by sample, if any expert will learn from them

    def take(self, samples: list[int], width: int) -> "Served":
        if samples == list(range(len(self.kept) // width)):
            return self
        rows = (width * np.array(samples)[:, None] + np.arange(width)).ravel()
        return Served(
            self.block.cut(rows),
            self.kept[rows],
            None if self.risk is None else self.risk[rows],
            self.features and self.features.take(np.array(samples)),
        )

    @property
    def layout(self) -> tuple:
        """Rows of one layout can share their arrays."""
        block, features = self.block, self.features and self.features.X.shape[1:]
        absent = [a is None for a in (*block, self.risk)]
        return block.names, absent, self.kept.shape[1], block.report.shape[1], features


class Request(NamedTuple):
    call: (
        int  # the number of the call that issued it, or later of the one that ended it
    )
    digest: int  # of its inputs
    forecast: list[float]
    y: float = np.nan
    served: Served | None = None  # while it waits
    place: int = 0  # among the samples of `served`


class StoredRequests(NamedTuple):
    """The same in columns. Those that wait come first, in the order of `served`."""

    ids: list[Hashable]
    calls: Ints
    digests: Ints
    forecasts: Floats
    y: Floats
    served: list[Served]
    has_dropped: bool

    def opened(self) -> "Requests":
        width = self.forecasts.shape[1]
        places = [(s, k) for s in self.served for k in range(len(s.kept) // width)]
        columns = self.calls, self.digests, self.forecasts, self.y
        rows = zip(*(column.tolist() for column in columns), strict=True)
        found = [
            Request(*row, *(places[k] if k < len(places) else ()))
            for k, row in enumerate(rows)
        ]
        blank = Requests(has_dropped=self.has_dropped)
        blank = blank._replace(n_calls=int(self.calls.max(initial=0)))
        return blank.updated(dict(zip(self.ids, found, strict=True)))


class Requests(NamedTuple):
    table: tuple[tuple[dict[Hashable, Request], ...], ...] = (
        ({},) * _BRANCHES,
    ) * _BRANCHES
    n_calls: int = 0
    n_waiting: int = 0
    n_known: int = 0  # with those that have their outcome
    has_dropped: bool = False

    def get(self, key: Hashable) -> Request | None:
        high, low = divmod(hash(key) % _BRANCHES**2, _BRANCHES)
        return self.table[high][low].get(key)

    def updated(self, changes: dict[Hashable, Request]) -> "Requests":
        """Add or replace these requests, as one more call."""
        table, n_waiting, n_known = list(self.table), self.n_waiting, self.n_known
        copies: dict[tuple[int, int], dict[Hashable, Request]] = {}
        for key, new in changes.items():
            high, low = place = divmod(hash(key) % _BRANCHES**2, _BRANCHES)
            if place not in copies:
                branch = list(table[high])
                branch[low] = copies[place] = branch[low].copy()
                table[high] = tuple(branch)
            old, copies[place][key] = copies[place].get(key), new
            n_known += old is None
            n_waiting += isnan(new.y) - (old is not None and isnan(old.y))
        return Requests(
            tuple(table), self.n_calls + 1, n_waiting, n_known, self.has_dropped
        )

    def _in_order(self) -> list[tuple[Hashable, Request]]:
        """Return those that wait and then the others, each oldest first."""
        every = (pair for row in self.table for part in row for pair in part.items())
        return sorted(every, key=lambda p: (not isnan(p[1].y), p[1].call, p[1].place))

    def bounded(self, latest: Served | None, history: int | None) -> "Requests":
        """Drop the oldest ids, if too many wait or have left the history."""
        n_done, n_old, n_gone = self.n_known - self.n_waiting, 0, 0
        if history is not None and n_done > (1 + _SLACK) * history:
            # The search passes every id, so it waits until it is worth that.
            n_gone = (n_done - history) * (n_done - history > _SLACK * self.n_waiting)
        if latest is not None:
            most = int(_SHARE_OF_MEMORY * memory_limit() / _bytes_per_sample(latest))
            n_old = (self.n_waiting > most) * (
                self.n_waiting - int((1 - _SLACK) * most)
            )
        if not n_old and not n_gone:
            return self
        pairs = self._in_order()
        if n_old:
            warn(
                f"Too many rows wait for their outcomes, so the {n_old:,} oldest are "
                f"dropped, from id {pairs[0][0]!r} on. SKAGG_MAX_MEMORY_GIB sets the "
                "limit."
            )
        left = pairs[n_old : self.n_waiting] + pairs[self.n_waiting + n_gone :]
        new = Requests(n_calls=self.n_calls, has_dropped=True).updated(dict(left))
        # Only a copy of the rows that are left lets the others out of memory.
        return new.stored().opened() if n_old else new

    def stored(self) -> StoredRequests:
        pairs = self._in_order()
        found = [request for _, request in pairs]
        width = len(found[0].forecast) if found else 1
        return StoredRequests(
            [key for key, _ in pairs],
            np.array([each.call for each in found], np.int64),
            np.array([each.digest for each in found], np.int64),
            np.array([each.forecast for each in found], float).reshape(-1, width),
            np.array([each.y for each in found], float),
            list(gathered(found[: self.n_waiting])),
            self.has_dropped,
        )

    def for_another_rule(self) -> "Requests":
        """Drop what only the old rule could read."""
        stored = self.stored()
        served = [each._replace(kept=each.kept[:, :0]) for each in stored.served]
        return stored._replace(served=served).opened()


def _bytes_per_sample(served: Served) -> float:
    n_floats = served.kept.shape[1] + 3 * served.block.F.shape[1]
    n_features = served.features.X.shape[-1] if served.features else 0
    width = 1 if served.block.series is None else served.block.series.max() + 1
    return _OVERHEAD + 8 * (width * n_floats + n_features)


def gathered(requests: Sequence[Request]) -> Iterator[Served]:
    """Yield the rows of waiting requests in their order, in as few pieces as can be."""
    pieces = []
    for _, run in groupby(requests, lambda request: id(request.served)):
        first, *_ = alike = list(run)
        assert first.served is not None
        places = [request.place for request in alike]
        pieces.append(first.served.take(places, len(first.forecast)))
    if len(pieces) == 1:
        yield pieces[0]
        return
    for _, same in groupby(pieces, lambda piece: piece.layout):
        blocks, kept, risks, features = zip(*same)
        yield Served(
            concatenated(list(blocks)),
            np.concatenate(kept),
            None if risks[0] is None else np.concatenate(risks),
            features[0] and _stacked(features),
        )


def _stacked(parts: Sequence[Rows]) -> Rows:
    """Join by halves, so that no row is copied many times."""
    half = len(parts) // 2
    return _stacked(parts[:half]).then(_stacked(parts[half:])) if half else parts[0]
