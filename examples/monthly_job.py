"""A planner's monthly job, as a scheduler would run it. It is safe to run twice.

    python examples/monthly_job.py FOLDER

FOLDER holds these tables, each as a Parquet or a CSV file:

    forecasts   unique_id, ds and a column for each model: this month's forecasts
    actuals     unique_id, ds and y: all the sales so far, as last restated
    backtest    for the first run: the models' past forecasts, with cutoff and y
    stockouts   optional; unique_id and ds of sales that say nothing of demand
    renamed     optional; old and new, for models that have changed their name
    newcomers   optional; the backtest of models that are to join

The job writes plan.csv and report.html, and keeps what it has learnt in combiner.skagg.
"""

import argparse
import csv
from pathlib import Path
from unicodedata import normalize

import pandas as pd

import skagg

COLUMNS = ["unique_id", "ds", "cutoff", "y"]
MISSING = ["", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null"]


def read(folder, name, required=False):
    files = {path.name.lower(): path for path in folder.iterdir()}
    if path := files.get(f"{name}.parquet"):
        return pd.read_parquet(path)
    if path := files.get(f"{name}.csv"):
        try:
            return read_csv(path)
        except (ValueError, csv.Error) as error:
            raise SystemExit(f"{path} is empty, or is no table: {error}") from error
    if required:
        raise SystemExit(f"{folder} has neither {name}.parquet nor {name}.csv.")


def read_csv(path):
    options = {"sep": None, "engine": "python", "encoding": "utf-8-sig"}
    header = [name.strip() for name in pd.read_csv(path, nrows=0, **options)]
    names = [name.lower() if name.lower() in COLUMNS else name for name in header]
    # As text, a code keeps its leading zeros, and "NA" stays a name.
    ids = {"unique_id": lambda text: normalize("NFC", text.strip()) or None}
    options |= {"names": names, "converters": ids, "skipinitialspace": True}
    missing = {name: MISSING for name in names if name != "unique_id"}
    options |= {"keep_default_na": False, "na_values": missing}
    return pd.read_csv(path, header=0, **options).dropna(how="all")


def update_models(combiner, folder):
    if (renamed := read(folder, "renamed")) is not None:
        for old, new in zip(renamed.old, renamed.new):
            names = combiner.expert_names_
            if old in names and new not in names:
                combiner.rename_expert(old, new)
    if (past := read(folder, "newcomers")) is not None:
        names = past.columns.difference(COLUMNS)
        for name in names[~names.str.contains("-(?:lo|hi)-")]:
            if name not in combiner.expert_names_:
                combiner.add_expert(name, past=past)


def observe(combiner, folder):
    actuals = read(folder, "actuals", required=True)
    if (stockouts := read(folder, "stockouts")) is not None:
        combiner.retract(stockouts)
        sales, out = (
            pd.MultiIndex.from_arrays([table.unique_id, pd.to_datetime(table.ds)])
            for table in (actuals, stockouts)
        )
        actuals = actuals[~sales.isin(out)]
    combiner.observe(actuals)


def main(folder):
    if (path := folder / "combiner.skagg").exists():
        combiner = skagg.load(path)
    else:
        combiner = skagg.ForecastCombiner(freq="MS", level=[80], y_range=(0, None))
        combiner.fit(read(folder, "backtest", required=True))
    update_models(combiner, folder)
    observe(combiner, folder)
    plan = combiner.issue(read(folder, "forecasts", required=True))
    plan.to_csv(folder / "plan.csv", index=False)
    skagg.report(combiner, folder / "report.html")
    skagg.save(combiner, path)  # last, so that a run that fails can simply be repeated
    print(combiner.summary(last=12)[["wape", "bias", "wins"]])
    print(combiner.health().status)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)
