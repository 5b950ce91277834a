"""What a hub's `hub-config` says of its tasks."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple


class Hub(NamedTuple):
    """With no configuration, all of it is empty."""

    root: Path | None = None
    model_output: str = "model-output"
    tasks: dict[str, list[str]] = {}  # each task id, with the values that it may have
    round_ids: tuple[str, ...] = ()  # the task ids that name a round
    units: dict[str, str] = {}  # of the horizon, by target
    required: tuple[float, ...] = ()  # quantile levels
    allowed: tuple[float, ...] = ()
    is_integer: bool = False  # whether quantiles must be whole numbers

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
    def read(name: str) -> dict[str, Any]:
        path = root / "hub-config" / name
        return json.loads(path.read_bytes()) if path.exists() else {}

    try:
        folder = read("admin.json").get("model_output_dir", "model-output")
        return _from_rounds(read("tasks.json")["rounds"])._replace(
            root=root, model_output=folder
        )
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"Cannot read {root / 'hub-config'} as a hub's configuration: {error!r}."
        ) from None


def _values(choices: dict[str, Any] | None) -> list:
    choices = choices or {}
    return [*(choices.get("required") or ()), *(choices.get("optional") or ())]


def _from_rounds(rounds: list[dict[str, Any]]) -> Hub:
    ids = tuple({each["round_id"] for each in rounds if each["round_id_from_variable"]})
    tasks: dict[str, list[str]] = {}
    units, kinds = {}, []
    for task in (task for each in rounds for task in each["model_tasks"]):
        for name, choices in task["task_ids"].items():
            tasks.setdefault(name.lower(), []).extend(map(str, _values(choices)))
        for target in task.get("target_metadata") or ():
            if unit := target.get("time_unit"):
                units[(target.get("target_keys") or {}).get("target", "")] = unit
        if quantile := task["output_type"].get("quantile"):
            kinds.append(quantile)
    levels = [kind["output_type_id"] for kind in kinds]
    return Hub(
        tasks=tasks,
        round_ids=ids,
        units=units,
        required=tuple({q for each in levels for q in each.get("required") or ()}),
        allowed=tuple(sorted({q for each in levels for q in _values(each)})),
        is_integer={kind["value"]["type"] for kind in kinds} == {"integer"},
    )
