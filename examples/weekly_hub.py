"""A forecast hub's weekly ensemble.

    python examples/weekly_hub.py MODEL_OUTPUT TARGET_DATA STATE SUBMISSION

MODEL_OUTPUT is the week's files, as a folder or one table; on the first run, pass the
hub's root, or every past week too. TARGET_DATA is a table, a folder or the root. STATE
is the saved combiner, and SUBMISSION the CSV file to write.
"""

import argparse
from pathlib import Path

import pandas as pd

import skagg
from skagg import hubverse


def new_combiner(frame):
    # A week's count is published in time for the next reference date.
    lag = max(pd.Timedelta("7D"), (frame.cutoff - frame.ds).max() + pd.Timedelta("1D"))
    return skagg.ForecastCombiner(
        loss="absolute_error", y_range=(0, None), level=frame.attrs["level"], lag=lag
    )


def main(model_output, target_data, state, submission):
    frame = hubverse.to_frame(model_output)
    combiner = skagg.load(state) if state.exists() else new_combiner(frame)
    issued = combiner.observe(hubverse.to_frame(None, target_data)).issue(frame)
    table = hubverse.from_frame(issued[issued.cutoff == issued.cutoff.max()], "skagg")
    table.drop(columns="model_id").to_csv(submission, index=False)
    skagg.save(combiner, state)
    print(combiner.summary().head(3).filter(regex="^(mae|coverage-(50|95)|wis)$"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    for name in "model_output", "target_data", "state", "submission":
        parser.add_argument(name, type=Path)
    main(**vars(parser.parse_args()))
