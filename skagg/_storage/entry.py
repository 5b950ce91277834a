"""One line of the schema: a class, and the stored names of its fields."""

from typing import NamedTuple, TypeVar

Value = TypeVar("Value")


class Entry(NamedTuple):
    kind: type
    fields: dict[str, str]  # the name in the code, by stored name
    later: tuple[str, ...]  # stored names that old files lack

    def to_code(self, values: dict[str, Value]) -> dict[str, Value]:
        return {self.fields.get(name, name): value for name, value in values.items()}

    def to_stored(self, values: dict[str, Value]) -> dict[str, Value]:
        stored = {code: name for name, code in self.fields.items()}
        return {stored.get(name, name): value for name, value in values.items()}


def entry(kind: type, names: str = "", /, later: str = "", **renamed: str) -> Entry:
    """Declare a class's fields. Those whose stored name differs go as ``old="new"``."""
    fields = {name: name for name in f"{names} {later}".split()}
    return Entry(kind, fields | renamed, tuple(later.split()))


#: The fields that the guards of format versions 2 and 3 have in common.
OUTCOMES = (
    "low high last n_moves suspect error next_low next_high next_last next_n_moves "
    "next_suspect squares taught taught_in_round distances shift gain last_raw "
    "next_raw run in_round n_rows n_wild n_back sums since bias n_plain"
)
