"""Compute successive chunks at the same time, each in a thread.

Most of a combiner's work is in parts that all series share, so it cannot be divided by
series. But a chunk may run a part as soon as the chunk before it has run that part.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

from joblib import effective_n_jobs

from ..._engine.events import play
from ..._engine.jit import prepare_kernels
from ..._input.rows import Rows
from ..._models.base import Issued, Model, Run
from ..._models.rule_state import CompiledRule, RuleState
from .events import Chunk
from .runner import PartRun, Saved

#: So many chunks for each thread may be queued while the next ones are prepared.
_QUEUE_LENGTH = 8


class Learnt(NamedTuple):
    """A model, with what each of its parts issued for the rows that are pending."""

    model: Model
    saved: tuple[Saved, ...]  # in the order of the model's parts

    @classmethod
    def start(cls, model: Model) -> "Learnt":
        return cls(model, tuple(Saved.blank(part.compiled) for part in model.parts))

    def with_model(self, model: Model) -> "Learnt":
        """Go on with the same model after experts have joined it."""
        saved = (
            own.for_new_experts(old.compiled, new.compiled)
            for own, old, new in zip(self.saved, self.model.parts, model.parts)
        )
        return Learnt(model, tuple(saved))


class ChunkThreads:
    def __init__(self, learnt: Learnt, n_jobs: int | None) -> None:
        self._n_threads = effective_n_jobs(n_jobs)
        self._pool = ThreadPoolExecutor(self._n_threads)
        self._queue: list[Future] = []
        self.go_on_from(learnt)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Wait at the end for every chunk, and raise the first error of any."""
        with self._pool:
            yield
            self._wait(0)

    def _wait(self, n_left: int) -> None:
        while len(self._queue) > n_left:
            self._queue.pop(0).result()

    def go_on_from(self, learnt: Learnt) -> None:
        """Let the next chunk start from this state."""
        parts, self._model = learnt.model.parts, learnt.model
        prepare_kernels((k for p in parts for k in p.compiled.program.kernels), play)
        self._parts: dict[CompiledRule, Future] = {p.compiled: Future() for p in parts}
        for part, saved in zip(parts, learnt.saved):
            self._parts[part.compiled].set_result((part, saved))

    def promise(self) -> Callable[[], Learnt]:
        """Return a function that waits for the state after the chunks so far."""
        model, futures = self._model, self._parts

        def wait() -> Learnt:
            learnt = model.map_parts(lambda part: futures[part.compiled].result()[0])
            return Learnt(learnt, tuple(each.result()[1] for each in futures.values()))

        return wait

    def start(
        self, chunk: Chunk, n_weights: int, compute: Callable[[Run], None]
    ) -> None:
        """Call `compute` with a function that runs the model's parts on this chunk."""
        before = dict(self._parts)
        after = self._parts = {key: Future() for key in before}

        def run(part: RuleState, rows: Rows, all_weights: bool = False) -> Issued:
            going = before.pop(part.compiled).result()
            if chunk.is_first:
                going = PartRun(going[0], going[1], chunk.span)
            n_wanted = len(rows.y) if all_weights else n_weights
            issued = going.run(chunk, rows, n_wanted)
            result = (going.state, going.saved) if chunk.is_last else going
            after[part.compiled].set_result(result)
            return issued

        def task() -> None:
            try:
                compute(run)
            except BaseException as error:  # or later chunks would wait for ever
                for future in after.values():
                    if not future.done():
                        future.set_exception(error)
                raise

        if self._n_threads == 1:
            return task()
        self._wait(_QUEUE_LENGTH * self._n_threads)
        self._queue.append(self._pool.submit(task))
