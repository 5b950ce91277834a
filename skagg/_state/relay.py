"""Play parts of the timetables side by side, each handing its stages on to the next.

Most of a combiner's work is in stages that all series share, so it cannot be split by
series. But a part may run a stage as soon as the part before it has run that one.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend

from .._engine.events import play
from .._engine.jit import prepare_kernels
from .learner import Learner, Run
from .stage import Inputs, Outputs, Running
from .timetable import Part


def _settled(value: Any) -> Future:
    future: Future = Future()
    future.set_result(value)
    return future


class Relay:
    """On a cluster the parts take turns, and each stage is split by series instead."""

    def __init__(self, learner: Learner, n_jobs: int | None) -> None:
        local = getattr(get_active_backend(prefer="threads")[0], "uses_threads", False)
        self.n_threads = effective_n_jobs(n_jobs) if local else 1
        self._n_jobs = 1 if local else n_jobs
        self._pool = ThreadPoolExecutor(self.n_threads)
        self._running: list[Future] = []
        self.hand_over(learner)

    @contextmanager
    def running(self) -> Iterator[None]:
        with self._pool:
            yield
            self._wait(0)

    def _wait(self, n_left: int) -> None:
        while len(self._running) > n_left:
            self._running.pop(0).result()

    def hand_over(self, learner: Learner) -> None:
        programs = (stage.bank.recipe.program for stage in learner.stages.values())
        prepare_kernels((k for program in programs for k in program.kernels), play)
        self._design = learner.design
        self._stages = {name: _settled(s) for name, s in learner.stages.items()}

    def learner(self) -> Callable[[], Learner]:
        """Gets it as it is after the parts started so far, waiting if need be."""
        stages = self._stages
        return lambda: Learner({k: s.result() for k, s in stages.items()}, self._design)

    def start(self, part: Part, n_weights: int, job: Callable[[Run], None]) -> None:
        before = dict(self._stages)
        after = self._stages = {name: Future() for name in before}

        def run(name: str, inputs: Inputs) -> Outputs:
            stage = before.pop(name).result()
            stage = Running(stage, part.whole) if part.is_first else stage
            outputs = stage.run(part, inputs, n_weights, self._n_jobs)
            after[name].set_result(stage.after if part.is_last else stage)
            return outputs

        def task() -> None:
            try:
                job(run)
            except BaseException as error:  # or later parts would wait for ever
                for stage in after.values():
                    if not stage.done():
                        stage.set_exception(error)
                raise

        if self.n_threads == 1:
            return task()
        self._wait(8 * self.n_threads)  # a queue, for while the next timetable is made
        self._running.append(self._pool.submit(task))
