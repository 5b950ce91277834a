"""Stacking: the weights that fit all rows so far, in whatever order those came."""

from __future__ import annotations

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from scipy.optimize import brentq

from .._engine.jit import compiled
from .._engine.kernel import Change, constant, memory, scratch, state
from .._engine.lanes import log, maximum, minimum
from .._engine.loss import difference
from .._engine.node import Node, Setup
from .._engine.view import child, issue
from .._input.params import check_flag
from .._input.types import Bounds, Floats
from .._public import public
from ._default.constants import FOR_CLASSES, FOR_STACK
from ._default.screen import Screen
from ._shared.base import Mix, Rule
from ._shared.bounds import read_bounds
from ._shared.newton import OUTCOME, ROW_WEIGHT, NewtonFields, add_row, fit, sigmoid
from ._shared.wrap import Wrapper, wrap

#: Under a loss other than the squared error, so many first rows are kept to be
#: refitted.
KEPT_ROWS = 5000
#: Up to so many rows they are refitted at every step, and then whenever they have grown
#: by this factor. In between, new rows only add their approximations.
_ALWAYS_REFITTED, _GROWTH = 2000, 1.02
#: Added to each probability, so that an expert's 0 or 1 is strong evidence but no
#: proof.
_FLOOR = 0.02
#: The probability that stands for a class's intercept. Its log-odds are about 2.
_UNIT_ODDS = 0.9


@compiled
def _fill(s: StackKernel) -> None:
    """Write the row to `filled`, with the mean of the awake standing in for sleepers.

    That mean's weights go to `shares`. It leaves out bounded experts where it can,
    since a sleeper's weight would carry them past their caps.
    """
    total = mean = 0.0
    for j in range(len(s.f)):
        share = maximum(s.prior[j], 1e-100) * (1e-150 if s.is_bounded[j] else 1.0)
        s.shares[j], s.filled[j] = s.awake[j] * share, s.f[j]
        total += s.shares[j]
        if s.in_log_odds:
            chance = minimum(maximum(s.f[j], 0.0), 1.0)
            s.filled[j] = log((chance + _FLOOR) / (1 - chance + _FLOOR))
    for j in range(len(s.f)):
        s.shares[j] /= total
        mean += s.shares[j] * s.filled[j]
    for j in range(len(s.f)):
        s.filled[j] = s.awake[j] * s.filled[j] + (1 - s.awake[j]) * mean


@compiled
def _share_by_room(s: StackKernel) -> None:
    """If all who are awake have caps, give the sleepers' weight to those with room."""
    room = 0.0
    for j in range(len(s.f)):
        if s.awake[j] and not s.is_bounded[j]:
            return
        room += (s.upper[j] - s.awake[j] * s.w[j]) * (s.awake[j] > 0)
    for j in range(len(s.f) if room > 1e-12 else 0):
        s.shares[j] = (s.upper[j] - s.awake[j] * s.w[j]) * (s.awake[j] > 0) / room


class StackKernel(NewtonFields):
    refresh = False

    is_bounded = constant("expert")

    w = state("expert")
    intercept = state()
    n_refitted = memory()  # the rows that there were at the last refit

    filled = scratch("expert")
    shares = scratch("expert")
    row = scratch("row")

    def issue(self) -> None:
        _fill(self)
        _share_by_room(self)
        idle = mixed = log_odds = 0.0
        for j in range(len(self.f)):
            idle += (1 - self.awake[j]) * self.w[j]
        for j in range(len(self.f)):
            self.weights[j] = self.awake[j] * self.w[j] + idle * self.shares[j]
            mixed += self.weights[j] * self.f[j]
            log_odds += self.w[j] * self.filled[j]
        self.offset = sigmoid(log_odds) - mixed if self.in_log_odds else self.intercept
        self.forecast = mixed + self.offset

    def observe(self, y: float, weight: float) -> None:
        row, n, mean = self.row, len(self.f), 0.0
        for j in range(n):
            mean += self.prior[j] * self.filled[j]
        if np.isnan(self.centre):
            self.centre = mean if self.has_intercept else 0.0
        for j in range(n):
            row[j] = difference(self.filled[j], mean)
        row[n], row[n + 1] = difference(mean, self.centre), 1.0
        row[OUTCOME], row[ROW_WEIGHT] = y, weight
        if self.n_rows == len(self.rows) > self.n_refitted:
            fit(self, True)  # the last chance, as this row will not be kept
            self.n_refitted = self.n_rows
        add_row(self, row)

    def step(self) -> None:
        n = len(self.f)
        is_due = (
            self.n_rows <= _ALWAYS_REFITTED or self.n_rows >= _GROWTH * self.n_refitted
        )
        from_rows = is_due and self.n_rows <= len(self.rows)
        fit(self, from_rows)
        self.n_refitted = self.n_rows if from_rows else self.n_refitted
        for j in range(n):
            weight = self.prior[j] + self.theta[j]
            self.w[j] = (
                minimum(weight, self.upper[j])
                if weight > self.lower[j] + 1e-12
                else self.lower[j]
            )
        self.intercept = self.theta[n + 1] - self.theta[n] * self.centre

    @staticmethod
    def adopt(old: SimpleNamespace, new: SimpleNamespace, change: Change) -> None:
        # Express the past around the new mean, with a newcomer asleep throughout.
        basis, stayers = np.eye(len(change.old_prior) + 2), ~change.joined
        gaps, shares = basis[change.source[stayers]], change.prior[stayers] + 1e-100
        moved = shares @ gaps / shares.sum()
        to_new = np.zeros((len(change.prior) + 2, len(basis)))
        to_new[:-2][stayers], to_new[-2:] = gaps - moved, [basis[-2] + moved, basis[-1]]
        curvature, pull = old.sums[..., :-1, :], old.sums[..., -1, :]
        new.sums[..., :-1, :] = to_new @ curvature @ to_new.T
        new.sums[..., -1, :] = (pull - curvature @ moved) @ to_new.T
        if old.rows.shape[-2] == new.rows.shape[-2]:
            new.rows[..., :-2] = old.rows[..., :-2] @ to_new.T
            new.rows[..., -2:] = old.rows[..., -2:]

        total, entry = old.w.sum(axis=-1), change.prior[change.joined].sum()
        for at in np.ndindex(total.shape):
            w = np.where(stayers, new.w[at] + 1e-100 * change.prior, 0)
            w = np.where(stayers, w * (1 - entry) / w.sum(), change.prior) * total[at]
            new.w[at] = _within(w, new.lower, new.upper)
        new.theta[..., :-2] = new.w[:, :1] - change.prior
        new.theta[..., -2:] = old.theta[..., -2:]

    @staticmethod
    def is_sound(fields: SimpleNamespace) -> bool:
        return bool((fields.n_rows >= 0).all())


class InterceptsKernel(Wrapper):
    """Gives its child one more column for each class, whose weight is an intercept."""

    def issue(self) -> None:
        inner, n, mixed = child(self, 0), len(self.f), 0.0
        for j in range(len(inner.f)):
            inner.f[j] = (
                self.f[j] if j < n else _UNIT_ODDS if j - n == self.series else 0.5
            )
            inner.awake[j] = self.awake[j] if j < n else 1.0
        issue(inner)
        for j in range(n):
            self.weights[j] = inner.weights[j]
            mixed += inner.weights[j] * self.f[j]
        self.forecast, self.offset = inner.forecast, inner.forecast - mixed


def _within(weights: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return the nearest weights with the same sum, as far as the bounds allow."""
    if ((weights >= lower) & (weights <= upper)).all():
        return weights
    total = weights.sum()

    def excess(shift: float) -> float:
        return (weights + shift).clip(lower, upper).sum() - total

    reach = 1 + total
    if excess(-reach) >= 0 or excess(reach) <= 0:
        return lower if excess(-reach) >= 0 else upper
    return (weights + brentq(excess, -reach, reach, xtol=1e-15)).clip(lower, upper)


@public("skagg.rules")
class Stack(Rule):
    """The weights that best fit all rows so far, whatever their order.

    The weights are not negative, and come with an intercept. Both are pulled towards
    the prior's mean by a few rows' worth. Under the log loss, the weights apply to the
    experts' log-odds. It reads no recent error, and is screened as `Guarded` is. The
    default rule becomes this one when `cv` ignores order.

    Parameters
    ----------
    convex : bool, default=False
        Make the weights sum to 1, with no offset.
    bounds : dict, pair or list of pairs, optional
        The least and greatest weight of some experts: ``{"vendor": (0, 0.4)}``.

    See Also
    --------
    Auto : The default, for rows in time order.
    OnlineRidge : Weights of any sign, which may forget old rounds.

    Notes
    -----
    Under a loss other than the squared error, it keeps its first 5,000 rows, or all
    those of a `fit` with folds, and fits them again as it learns. Any later row counts
    by an approximation, through which its place in the order has a slight effect.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=Stack(convex=True))
    >>> X, y = [[10, 14], [11, 15], [12, 16]] * 9, [11, 12, 13] * 9
    >>> model.fit(X, y).weights_.round(2)
    array([0.73, 0.27])
    """

    _names = {"stack": {}}
    _is_guarded = True

    def __init__(self, convex: bool = False, bounds: Bounds = None) -> None:
        self.convex = convex
        self.bounds = bounds

    def _frozen(self) -> Rule:
        check_flag("convex", self.convex)
        bounds = super()._frozen().bounds
        rule = Stacking(self.convex, bounds)
        return Screen(rule, FOR_STACK, bounds=bounds, infers_floor=True)

    def _for_classes(self, n_classes: int) -> Rule:
        screen = self._frozen()
        limits = FOR_CLASSES if screen.limits == FOR_STACK else screen.limits
        return screen.set_params(limits=limits, rule__n_classes=n_classes)

    def _for_panel(self) -> dict[str, Mix]:
        return {"by all": Mix("all", self._frozen().rule)}


class Stacking(Rule):
    """`Stack` with its constants spelt out, as a model keeps it.

    `penalties` are in rows' worth: on the weights' changes from the prior, on their
    sum, and on the intercept. `log_odds_penalty` takes their place for log-odds,
    where each of `n_classes` has an intercept of its own.
    """

    def __init__(
        self,
        convex: bool,
        bounds: Bounds,
        penalties: tuple[float, float, float] = (5.0, 30.0, 30.0),
        log_odds_penalty: float = 4.0,
        n_classes: int = 0,
    ) -> None:
        self.convex = convex
        self.bounds = bounds
        self.penalties = penalties
        self.log_odds_penalty = log_odds_penalty
        self.n_classes = n_classes

    def _node(self, setup: Setup) -> Node:
        node = self._stack_node(setup, 0)
        if not (self.n_classes and node.values["in_log_odds"]):
            return node
        names = tuple(f"class {k}" for k in range(self.n_classes))
        prior = np.append(setup.prior, np.zeros(self.n_classes))
        wide = replace(
            setup, ids=(*setup.ids, *names), names=(*setup.names, *names), prior=prior
        )
        node = wrap(
            InterceptsKernel, setup, self._stack_node(wide, self.n_classes).fed()
        )
        return node

    def _stack_node(self, setup: Setup, n_intercepts: int) -> Node:
        loss, n = setup.loss, len(setup.ids)
        lower, upper = read_bounds(
            None if n_intercepts else self.bounds, setup, not setup.changed
        )
        is_bounded, is_chance = (lower > 0) | (upper < 1), loss._domain == (0, 1)
        # In log-odds, no cap on a weight could hold an expert's influence.
        convex = self.convex or (is_chance and is_bounded.any())
        if upper.sum() < 1:  # more experts are to come, and until then the caps stretch
            upper = (upper + 1e-100) / (upper + 1e-100).sum()
        penalties = list(self.penalties)
        if in_log_odds := is_chance and not convex:
            penalties[0] = self.log_odds_penalty
        elif not loss._asks_for_mean:  # a quantile must be free to leave the experts
            penalties[2] = 1.0
        start = _within(setup.prior, lower, upper)
        lower[n - n_intercepts :] = -np.inf
        values = {
            "lower": lower,
            "upper": np.where(is_bounded | convex, upper, np.inf),
            "is_bounded": is_bounded,
            "sums_to_one": convex,
            "has_intercept": not convex and loss._domain == (-np.inf, np.inf),
            "in_log_odds": in_log_odds,
            "has_kinks": not loss._is_smooth,
            "penalties": penalties,
            "domain": [np.inf, -np.inf] if loss._is_custom else [-np.inf, np.inf],
            "w": start,
            "theta": np.append(start - setup.prior, [0, 0]),
        }
        n_kept = 0 if loss._is_squared else max(KEPT_ROWS, setup.n_rows_at_once)
        sizes = {"unknown": n + 2, "augmented": n + 3, "row": n + 4, "kept": n_kept}
        node = Node(
            StackKernel, setup, values, sizes, convex=convex, ignores_order=True
        )
        if self.bounds is not None:
            node.caps, node.caps_influence = upper, True
        return node
