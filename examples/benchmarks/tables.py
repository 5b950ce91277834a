"""What the accuracy benchmarks share: reading a table, and printing one."""

import numpy as np
import pandas as pd


def rmse(forecast, y):
    return np.sqrt(np.mean((forecast - y) ** 2))


def show(title, rows, summary=()):
    table = pd.DataFrame(rows).T
    for name, function in dict(summary).items():
        table.loc[name] = table[: len(rows)].apply(lambda c, f=function: f(c.dropna()))
    print(f"\n{title}\n\n| | {' | '.join(table)} |\n|---|{'---|' * table.shape[1]}")
    for name, row in table.iterrows():
        cells = (
            ""
            if np.isnan(v)
            else f"{v:.{3 if v < 10 and v % 1 else 1 if v % 1 else 0}f}"
            for v in row
        )
        print(f"| {name} | {' | '.join(cells)} |")


def read(folder, name):
    data = pd.read_csv(folder / "forecasts" / f"{name}.csv.gz")
    X = data.drop(columns=["round", "time", "series", "quantile", "y"], errors="ignore")
    return data, X.to_numpy(float), data.y.to_numpy(float), data["round"].to_numpy()


def with_baselines(folder):
    """Each point table's name, baselines, series (or None), X, y and rounds."""
    for name, row in pd.read_csv(folder / "baselines.csv", index_col=0).iterrows():
        data, X, y, time = read(folder, name)
        series = pd.factorize(data.series)[0] if "series" in data else None
        yield name, row, series, X, y, time - time[0]


def feature_tables(folder):
    """Each table's name, X, y and day, and which rows make its first half."""
    for path in sorted((folder / "features").glob("*.csv.gz")):
        data = pd.read_csv(path)
        X, y = data.drop(columns=["time", "y"]).to_numpy(float), data.y.to_numpy(float)
        stamps = pd.to_datetime(data.time)
        day = (stamps - stamps[0]).dt.days.to_numpy()
        yield path.name.split(".")[0], X, y, day, day <= day.max() // 2
