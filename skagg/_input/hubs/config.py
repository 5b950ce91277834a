"""What a hub's `hub-config` says of its tasks."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Target(NamedTuple):
    """The rules for the rows whose task columns have these `keys`."""

    keys: dict[str, list[str]] = {}
    unit: str | None = None  # of the horizon
    required: Sequence[float] = ()  # quantile levels
    allowed: Sequence[float] = ()
    is_integer: bool = False  # whether quantiles must be whole numbers


def targets_of(table: pd.DataFrame, targets: Sequence[Target]) -> np.ndarray:
    """Return the position of each row's target, the latest if several fit, or -1."""
    found = np.full(len(table), -1)
    for k, target in enumerate(targets):
        fits = [table[key].isin(v) for key, v in target.keys.items() if key in table]
        found = np.where(np.all(fits, axis=0), k, found)
    return found


class Hub(NamedTuple):
    """With no configuration, all of it is empty."""

    root: Path | None = None
    model_output: str = "model-output"
    tasks: dict[str, list[str]] = {}  # each task id, with the values that it may have
    round_ids: tuple[str, ...] = ()  # the task ids that name a round
    targets: tuple[Target, ...] = ()
    date_col: str | None = None  # of the target data

    def is_root(self, source: object) -> bool:
        is_path = isinstance(source, str | os.PathLike)
        return is_path and Path(str(source)).resolve() == self.root


def find_hub(*sources: object) -> Hub:
    """Return the hub that holds the first of these that is a path in one."""
    for source in sources:
        first = source[0] if isinstance(source, list | tuple) and source else source
        if not isinstance(first, str | os.PathLike):
            continue
        path = Path(first).resolve()
        for folder in path, *path.parents[:3]:
            if (folder / "hub-config/tasks.json").is_file():
                return _read_config(folder)
        if (path / "model-output").is_dir():
            return Hub(path)
    return Hub()


def _read_config(root: Path) -> Hub:
    path = root  # the file being read, for the message

    def read(name: str) -> dict[str, Any]:
        nonlocal path
        path = root / "hub-config" / name
        return json.loads(path.read_bytes()) if path.exists() else {}

    try:
        folder = read("admin.json").get("model_output_dir", "model-output")
        date_col = read("target-data.json").get("date_col")
        hub = _from_rounds(read("tasks.json")["rounds"])
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"Cannot read {path} as a hub's configuration: {error}. Mend it, or pass "
            "the tables as frames, for which no configuration is read."
        ) from None
    return hub._replace(root=root, model_output=folder, date_col=date_col)


def _values(choices: dict[str, Any] | None) -> list:
    choices = choices or {}
    return [*(choices.get("required") or ()), *(choices.get("optional") or ())]


def _from_rounds(rounds: list[dict[str, Any]]) -> Hub:
    ids = tuple({each["round_id"] for each in rounds if each["round_id_from_variable"]})
    tasks: dict[str, list[str]] = {}
    targets = []
    for task in (task for each in rounds for task in each["model_tasks"]):
        own = {
            k.lower(): list(map(str, _values(v))) for k, v in task["task_ids"].items()
        }
        for name, values in own.items():
            tasks.setdefault(name, []).extend(values)
        if not (quantile := task["output_type"].get("quantile")):
            continue
        levels, kind = quantile["output_type_id"], quantile["value"]["type"]
        rules = levels.get("required") or [], _values(levels), kind == "integer"
        for about in task.get("target_metadata") or [{}]:
            given = about.get("target_keys") or {"target": own.get("target")}
            keys = {
                k.lower(): np.ravel(v).astype(str).tolist()
                for k, v in given.items()
                if v
            }
            targets.append(Target(keys, about.get("time_unit"), *rules))
    return Hub(tasks=tasks, round_ids=ids, targets=tuple(targets))
