"""The manual's recipe for Dask, on workers with less memory than the frame needs.

python examples/benchmarks/cluster.py
"""

import re
import tempfile
import warnings
from pathlib import Path
from time import perf_counter

import dask.dataframe as dd
from distributed import Client
from large import sales

N_CHUNKS, N_SERIES, N_PARTS, WORKER_GIB = 60, 1000, 100, 1.25


def chunk(k):
    frame = sales(N_SERIES, 9, 28)
    return frame.assign(unique_id=frame.unique_id + f"_{k}")


def main():
    page, recipe = (
        Path(__file__).parents[2] / "docs/cluster.md",
        {"__name__": "__main__"},
    )
    exec(re.search(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)[1], recipe)
    sample, frame = chunk(0), dd.from_map(chunk, range(N_CHUNKS))
    now, size = sample.cutoff.max(), N_CHUNKS * sample.memory_usage(deep=True).sum()
    print(f"{N_CHUNKS * len(sample):,} rows, {size / 2**30:.1f} GiB")
    tables = {
        "backtest": frame[frame.cutoff < now],
        "actuals": frame[frame.ds <= now][["unique_id", "ds", "y"]],
        "live": frame[frame.cutoff == now].drop(columns="y"),
    }
    workers = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": int(WORKER_GIB * 2**30),
    }
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with Client(**workers, **local) as client, tempfile.TemporaryDirectory() as folder:
        client.run(warnings.filterwarnings, "ignore", "Wild values")
        for name, table in tables.items():
            start = perf_counter()
            parts = recipe["divide"](table, Path(folder, name), N_PARTS)
            if name != "actuals":
                client.gather(client.map(recipe["run"], parts, pure=False))
                result = dd.read_parquet(f"{folder}/result-{name}-*.parquet")
                print(f"{result.skagg.count().compute():,} forecasts")
            print(f"{name}: {perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
