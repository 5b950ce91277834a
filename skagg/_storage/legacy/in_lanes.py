"""Version 1 ran these candidates eight to a kernel, however few there were."""

from dataclasses import replace

from ..._engine.kernel import LaneKernel, fields_of
from ..._engine.node import Node
from ...rules._default.skill import Skill, SkillKernel
from ...rules._default.tracking import Tracking, TrackingKernel
from ...rules._shared.lane_rule import LaneRule


def _in_lanes(kernel: type, names: str) -> type:
    """The same code, with these fields holding eight candidates."""
    fields = {k: replace(fields_of(kernel)[k], lanes=True) for k in names.split()}
    scope = {**fields, "__module__": __name__}
    return type(f"Lane{kernel.__name__}", (kernel, LaneKernel), scope)


LaneSkillKernel = _in_lanes(
    SkillKernel, "power discount doubt growing exponent own of_mean total rounds"
)
LaneTrackingKernel = _in_lanes(TrackingKernel, "eta alpha w recent squares instant")


class LaneSkill(LaneRule, Skill):
    _kernel = LaneSkillKernel
    _delayed = "doubt"

    def _complete(self, node: Node) -> None:
        node.values["power"] *= 2 if node.setup.loss._is_linear else 1


class LaneTracking(LaneRule, Tracking):
    _kernel = LaneTrackingKernel
    _delayed = "eta"

    def _complete(self, node: Node) -> None:
        node.values |= {"gradient": True, "w": node.setup.prior[:, None]}
