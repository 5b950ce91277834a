"""A job that runs once a day: learn, check, forecast, explain, record, save.

Here it is played for two months of electricity demand. A day's outcome comes two days
later, the last week's may still be revised, and one feed freezes for the last ten days.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from forecast_tables import electricity_forecasts, rmse

import skagg


def run(folder, recent, tomorrow):
    """`recent` has the last rounds, with their best known outcomes so far."""
    path = folder / "demand.skagg"
    if path.exists():
        model = skagg.load(path)
    else:
        model = skagg.OnlineAggregator(delay=1, revisable=7, on_error="sleep")
    model.partial_fit(recent.drop(columns=["day", "y"]), recent.y, time=recent.day)
    alerts = model.health(last=7).status.loc[lambda status: status != "ok"]

    rows, name = tomorrow.drop(columns=["day", "y"]), f"{tomorrow.day.iloc[0]:%Y-%m-%d}"
    record = rows.assign(forecast=model.predict(rows))
    why = model.explain(rows, versus=recent.day.max())
    record.to_csv(folder / f"issued-{name}.csv")
    why.to_csv(folder / f"why-{name}.csv")
    skagg.save(model, path)
    return record.forecast, why, alerts


def main():
    X, y, day, _ = electricity_forecasts()
    days, issued = day.unique()[:62], []
    frame = X.assign(day=day, y=y)
    frame.loc[frame.day >= days[-10], "forest"] = 4500.0
    with tempfile.TemporaryDirectory() as folder:
        for target in days[2:]:
            age = (target - frame.day).dt.days
            recent, tomorrow = frame[age.between(2, 8)].copy(), frame[age == 0]
            recent.loc[age == 2, "y"] *= 1.01  # an estimate, corrected the next day
            forecast, why, alerts = run(Path(folder), recent, tomorrow)
            issued.append(tomorrow.assign(forecast=forecast))
        rerun = run(Path(folder), recent, tomorrow)[0]
    result = pd.concat(issued)
    print(why.round(2).to_string(na_rep=""))
    print(f"Alerts on the last day: {alerts.to_dict()}")
    print(f"A rerun of the last day changed nothing: {np.array_equal(rerun, forecast)}")
    print(f"RMSE of the job: {rmse(result.forecast, result.y):.0f} MW")
    print(f"RMSE of the mean: {rmse(result[X.columns].mean(axis=1), result.y):.0f} MW")


if __name__ == "__main__":
    main()
