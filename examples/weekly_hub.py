"""A forecast hub's weekly ensemble.

    python examples/weekly_hub.py MODEL_OUTPUT TARGET_DATA STATE SUBMISSION

MODEL_OUTPUT is the week's files, as a folder or one table; on the first run, pass every
past week too. STATE is the saved combiner, and SUBMISSION the CSV file to write.
"""

import argparse
from pathlib import Path

import skagg
from skagg import hubverse

# The 23 quantiles that most hubs ask for: the median and these central intervals.
LEVEL = [10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98]


def new_combiner():
    counts = skagg.OnlineAggregator(loss="absolute_error", y_range=(0, None))
    # A week's count is published in time for the next reference date.
    return skagg.ForecastCombiner(counts, level=LEVEL, lag="7D")


def main(model_output, target_data, state, submission):
    combiner = skagg.load(state) if state.exists() else new_combiner()
    combiner.observe(hubverse.to_frame(None, target_data))
    issued = combiner.issue(hubverse.to_frame(model_output))
    table = hubverse.from_frame(issued[issued.cutoff == issued.cutoff.max()], "skagg")
    table.drop(columns="model_id").to_csv(submission, index=False)
    skagg.save(combiner, state)
    print(combiner.summary().head(3)[["mae", "coverage-50", "coverage-95", "wis"]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    for name in "model_output", "target_data", "state", "submission":
        parser.add_argument(name, type=Path)
    main(**vars(parser.parse_args()))
