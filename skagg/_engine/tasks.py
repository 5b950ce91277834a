"""Long work: progress bars, and tasks spread through joblib."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from sklearn.utils.parallel import Parallel

Progress = Callable[[int], object] | None


@contextmanager
def progress_bar(
    verbose: bool, total: int, title: str, unit: str
) -> Iterator[Progress]:
    """Yield a function that takes the amount of work just done, or None."""
    if not verbose:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=title, unit=unit) as bar:
        yield bar.update


def run_tasks(
    tasks: list,
    n_jobs: int | None,
    progress: Progress,
    sizes: Sequence[int] | None = None,
    prefer: str | None = None,
) -> list:
    """Run joblib's delayed tasks, and return their results in order."""
    try:
        parallel = Parallel(
            n_jobs, prefer=prefer, return_as="generator" if progress else "list"
        )
    except ValueError:  # this backend gives its results only at the end
        parallel = Parallel(n_jobs, prefer=prefer)
    results = []
    for k, result in enumerate(parallel(tasks)):
        results.append(result)
        if progress:
            progress(sizes[k] if sizes else 1)
    return results
