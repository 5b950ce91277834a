"""The constants of the screen. The manual's page on the default has the formulas."""

from typing import NamedTuple

import numpy as np

#: The share of the error scale, and of each record, that is kept from one round to the
#: next. They remember about ten rounds.
DISCOUNT = 0.9
#: In observations. A limit that rests on n of them is widened by 1 + this / n.
CAUTION = 8.0
#: In units of the row. A forecast this far from the other forecasts, and from every
#: outcome so far, is reported as wild.
WILD = 10.0
#: A record is kept at most so many times its limit. At the discount above, an expert
#: who is mended is then back after seven rounds, however bad it was.
MOST_EXCESS = 2.0
#: In error scales. A precise expert whose mean error is larger has it taken off.
BIASED = 3.0
#: An outlier is a hit if giving it this share of the weight would have helped.
TRIAL_SHARE = 0.25
#: After so many outliers in a row that came true, an expert's next one takes the row.
STREAK = 2
#: The outliers of an expert who is far the best are accepted up to so many times the
#: median. Wrong units are further off than that.
LEADER_RANGE = 5.0
#: Until the outcomes have moved, an error is taken to be this share of the forecasts.
SHARE_OF_LEVEL = 0.05
#: In rounds. Far outcomes that last so long are a change, and no longer a fault.
PATIENCE = 10
#: Under an absolute or a pinball loss, errors are limited so many times further out.
LINEAR_LOSS_FACTOR = 10.0
#: A floor at 0 is inferred from so many outcomes, if under this share was negative.
FEWEST_FOR_FLOOR, NEGATIVE_SHARE = 20, 0.01
#: In a panel, outliers are accepted after hits in about so many rounds. Its series
#: rise and fall together, so one good week on all of them may be one lucky guess.
PANEL_EVIDENCE = 3.0


class Limits(NamedTuple):
    """How strict a screen is. An infinite limit turns its check off."""

    #: An expert is excluded while its errors are so many times the leader's.
    record: float = 6.0
    #: In units of the row. A forecast this far from the median is an outlier.
    outlier: float = 5.0
    #: The same, for each series of a panel. Its mixes have few rounds to learn from, so
    #: they gain from a trimmed row.
    outlier_in_panel: float = 2.5
    #: In units of the row. An outcome further from the forecasts has a limited pull.
    pull: float = 6.0
    #: An outcome cannot be real at so many times the range of all the earlier ones.
    impossible: float = 20.0
    #: In error scales. A correction may take the forecast so far past the experts.
    overshoot: float = 3.0
    #: A lenient screen acts on a few rows only if they leave no doubt at all.
    is_lenient: bool = False


#: For a rule of the user's choice, which clean data should reach unchanged.
LENIENT = Limits(
    record=10.0, is_lenient=True, outlier=WILD, outlier_in_panel=WILD, pull=WILD
)
NO_LIMITS = Limits(np.inf, np.inf, np.inf, np.inf, np.inf, np.inf, is_lenient=True)
#: Least squares must see a long tail in full, and its intercept may be of any size.
FOR_STACK = LENIENT._replace(pull=np.inf, overshoot=np.inf)
#: No probability is out of scale, and nor is an outcome of 0 or 1.
FOR_CLASSES = NO_LIMITS._replace(record=Limits().record)
