"""Let other cores fill the disk cache, since Numba compiles in one thread only."""

import os
import select
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress

from joblib import cpu_count

_MOST_HELPERS = 3
_PATIENCE = 30  # seconds


def share_out(jobs: Sequence[Callable[[], None]]) -> None:
    """Offer the jobs to this process and to copies of it.

    Only what a copy leaves on disk lasts, and one may fail. So afterwards the caller
    must do whatever is still undone. Nothing runs where forking would be unsafe.
    """
    if len(jobs) < 2 or sys.platform != "linux" or threading.active_count() > 1:
        return
    # The copies take the jobs' numbers from one pipe, and close another as they end.
    (queue, filling), (ended, alive), helpers = os.pipe(), os.pipe(), []
    os.write(filling, bytes(range(min(len(jobs), 256))))
    os.close(filling)

    def work() -> None:
        while number := os.read(queue, 1):
            jobs[number[0]]()

    try:
        # Python warns of the idle threads of libraries, which the copies do not use.
        with suppress(OSError), warnings.catch_warnings(action="ignore"):
            for _ in range(min(cpu_count() - 1, len(jobs) - 1, _MOST_HELPERS)):
                if not (helper := os.fork()):
                    try:
                        work()
                    finally:
                        os._exit(0)
                helpers.append(helper)
        os.close(alive)
        work()
        waiting = select.poll()
        waiting.register(ended)
        waiting.poll(1000 * _PATIENCE)
    finally:
        for helper in helpers:
            with suppress(OSError):
                os.kill(helper, signal.SIGKILL)
                os.waitpid(helper, 0)
        os.close(queue)
        os.close(ended)
