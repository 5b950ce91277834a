"""Say in plain sentences how the combination compares with its rivals."""

from typing import NamedTuple

import pandas as pd

#: With fewer scored rounds the standard errors are too rough to claim anything.
FEWEST_ROUNDS = 8
#: A difference of so many standard errors comes by luck one time in twenty.
_SURE = 1.96


class Finding(NamedTuple):
    kind: str  # "ahead", "behind" or "unsure"
    text: str


def finding(rival: str, row: pd.Series, n_rounds: int) -> Finding:
    """Judge by the rival's row of `summary`."""
    if not row.loss > 0:
        return Finding("unsure", f"There is no loss of {rival} to compare with.")
    change, margin = row.regret / row.loss, _SURE * row.regret_se / row.loss
    side = "lower" if change < 0 else "higher"
    text = f"Its loss is {abs(change):.1%} {side} than that of {rival}"
    if n_rounds < FEWEST_ROUNDS or pd.isna(margin):
        return Finding("unsure", f"{text}.")
    text += f", give or take {margin:.1%}."
    if abs(change) <= margin:
        return Finding("unsure", f"{text} That may be luck.")
    return Finding(
        "ahead" if change < 0 else "behind", f"{text} That is more than luck."
    )


def headline(findings: list[Finding], n_rounds: int, unit: str) -> str:
    kinds = {each.kind for each in findings}
    if n_rounds < FEWEST_ROUNDS:
        return f"There is too little to tell, with under {FEWEST_ROUNDS} scored {unit}."
    if kinds == {"ahead"}:
        return "The combination is clearly ahead of each simple choice."
    if "behind" in kinds:
        return "The combination is clearly behind at least one simple choice."
    if "ahead" in kinds:
        return (
            "The combination is clearly ahead of some simple choices, but not of all."
        )
    return "The combination cannot be told from the simple choices."
