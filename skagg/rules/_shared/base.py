"""What every rule is: parameters that build a tree of kernels."""

from copy import deepcopy
from typing import Any, ClassVar, Self, TypeAlias

from sklearn.base import BaseEstimator

from ..._engine.node import Node, Setup
from ..._input.members import member_params, members_of, set_members
from ..._input.params import check
from ..._storage.names import parameter_defaults

_BY_NAME: dict[str, type["Rule"]] = {}


class Rule(BaseEstimator):
    """A parameter object. What is learnt lives on the aggregator."""

    #: The strings that stand for this rule, each with the parameters it means.
    _names: ClassVar[dict[str, dict[str, Any]]] = {}
    #: The parameter that holds `[(name, rule), ...]`, if any.
    _members: ClassVar[str] = ""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("skagg."):
            _BY_NAME.update(dict.fromkeys(vars(cls).get("_names", ()), cls))

    def _node(self, setup: Setup) -> Node:
        """Check the parameters, and build the kernels for these experts."""
        raise NotImplementedError

    def _frozen(self) -> "Rule":
        """A copy with every name and default spelt out, as a model keeps it."""
        params = deepcopy(self.get_params(deep=False))
        if "rule" in params:
            params["rule"] = freeze(params["rule"])
        return type(self)(**params)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters, and with `deep` those of the nested rules."""
        nested = member_params(getattr(self, self._members, None)) if deep else {}
        return nested | super().get_params(deep=deep)

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones as ``name__parameter``."""

        def from_name(key: str, text: str) -> Any:
            members = dict(members_of(getattr(self, self._members, None)))
            return resolve(text) if key == "rule" or key in members else text

        return super().set_params(**set_members(self, self._members, params, from_name))


RuleLike: TypeAlias = Rule | str


def resolve(rule: Any) -> Rule:
    """The rule object for a `rule` argument."""
    if isinstance(rule, Rule):
        return rule
    check("rule", rule, False, "an object from skagg.rules", sorted(_BY_NAME))
    return _BY_NAME[rule](**_BY_NAME[rule]._names[rule])


def freeze(rule: Any) -> Rule:
    return resolve(rule)._frozen()


def by_name(rule: Any) -> Any:
    """The string that stands for just this rule, or else the rule."""
    for name, params in vars(type(rule)).get("_names", {}).items():
        wanted = (parameter_defaults(type(rule)) | params).items()
        given = [(getattr(rule, key), value) for key, value in wanted]
        if all(type(a) is type(b) and a == b for a, b in given):
            return name
    return rule
