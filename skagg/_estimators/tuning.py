"""The attributes of a model that runs one copy of a tuned rule."""

from __future__ import annotations

import numpy as np
from scipy.stats import rankdata

from .aggregator import Aggregator


class Tunable(Aggregator):
    def _search(self) -> tuple[list[dict[str, object]], np.ndarray, int]:
        model = self._state.model
        compiled, values, _ = model.parts[model.main]
        if (node := compiled.node.tuned) is None or node.tuning is None:
            raise AttributeError("This rule tunes no parameter.")
        return node.tuning.results(compiled.program.fields(node, values))

    @property
    def best_params_(self) -> dict[str, object]:
        """The parameters that a tuned rule will use next."""
        params, _, leader = self._search()
        return params[leader]

    @property
    def search_results_(self) -> dict[str, object]:
        """The candidates' `params`, `param_<name>`, `mean_loss`, `rank_loss`."""
        params, losses, _ = self._search()
        names = dict.fromkeys(name for candidate in params for name in candidate)
        columns = {f"param_{name}": [p.get(name) for p in params] for name in names}
        ranks = rankdata(np.nan_to_num(losses, nan=np.inf), method="min")
        return {"params": params, **columns, "mean_loss": losses, "rank_loss": ranks}
