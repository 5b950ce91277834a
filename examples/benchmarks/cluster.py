"""`DistributedCombiner`, on workers with less memory than the frame needs.

python examples/benchmarks/cluster.py
"""

import tempfile
import warnings
from time import perf_counter

import dask.dataframe as dd
from distributed import Client
from large import sales

from skagg import ForecastCombiner
from skagg.distributed import DistributedCombiner

N_CHUNKS, N_SERIES, N_PARTS, WORKER_GIB = 60, 1000, 100, 1.25


def chunk(k):
    frame = sales(N_SERIES, 9, 28)
    return frame.assign(unique_id=frame.unique_id + f"_{k}")


def main():
    sample, frame = chunk(0), dd.from_map(chunk, range(N_CHUNKS))
    now, size = sample.cutoff.max(), N_CHUNKS * sample.memory_usage(deep=True).sum()
    print(f"{N_CHUNKS * len(sample):,} rows, {size / 2**30:.1f} GiB")
    tables = {
        "fit_predict": frame[frame.cutoff < now],
        "observe": frame[frame.ds <= now][["unique_id", "ds", "y"]],
        "issue": frame[frame.cutoff == now].drop(columns="y"),
    }
    workers = {"n_workers": 2, "threads_per_worker": 1}
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        Client(**workers, **local, memory_limit=int(WORKER_GIB * 2**30)),
        tempfile.TemporaryDirectory() as folder,
    ):
        model = DistributedCombiner(ForecastCombiner(), folder, N_PARTS)
        for method, table in tables.items():
            start = perf_counter()
            result = getattr(model, method)(table)
            print(f"{method}: {perf_counter() - start:.0f} s")
            if result is not model:
                print(f"{result.skagg.count().compute():,} forecasts")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Wild values")
    main()
