"""Tell a test set from the next round, by its size.

The default's quick candidates correct the next round by the latest errors. That would
be wrong for the far rows of a test set, so those get the *steady* forecast, from the
candidates that read no recent error.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._engine.node import Setup
from ..._input.matching import first_rows, greatest_by
from ..._input.types import Bools, Ints

#: A round is a test set if a series has over so many times the rows of the largest...
_TIMES = 3
#: ...among so many of the latest rounds.
_RECENT = 20


def sizes_after(sizes: tuple[int, ...], new: list[int], delay: int) -> tuple[int, ...]:
    """Add the sizes of new rounds, and keep those that are still needed."""
    return (*sizes, *new)[-_RECENT - delay :]


def find_test_sets(
    sizes: tuple[int, ...],
    first_round: int,
    rounds: Ints,
    series: Ints | None,
    setup: Setup,
    delay: int,
) -> tuple[Bools, list[int]]:
    """Mark the rows that get the steady forecast. Also return the latest rounds' sizes.

    A round's size is the most rows that one series has in it. `sizes` has those from
    before `first_round`, and `rounds` counts from there. A round knows nothing of the
    `delay` rounds before it.
    """
    new = np.bincount(rounds)
    counts = new[rounds]
    if series is not None:
        groups = first_rows(rounds, series)
        counts = np.bincount(groups)[groups]
        new = greatest_by(rounds, counts, len(new))
    # Just after a fit, the latest errors are those of other models, or have no order.
    is_test_set = rounds == (setup.refit_round or np.nan) + delay - first_round
    if len(rounds) > _TIMES and new.max() > _TIMES:
        every = np.r_[np.zeros(_RECENT + delay - len(sizes)), sizes, new]
        largest = sliding_window_view(every, _RECENT)[: len(new)].max(axis=1)[rounds]
        is_test_set |= (counts > _TIMES * largest) & (largest > 0)
    return is_test_set, new[-_RECENT - delay :].tolist()
