"""What users stored with any release opens whole, and goes on."""

import json
import re

import numpy as np
import pytest
import stored_cases
import stored_models
from helpers import EXPORTED
from numpy.testing import assert_allclose
from stored_cases import cases, loss_of, read, unfitted
from stored_models import FIXTURES, NEXT
from stored_records import MODELS, RECORDS, name_of, record

import skagg
from skagg._models.base import Parts
from skagg._public import own_subclasses
from skagg._storage.schema import private_classes
from skagg.rules._shared.base import Rule

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.filterwarnings("ignore:Trying to unpickle"),
]
#: The cases that hold a published rule alone, and so go on to the very same forecasts.
EXACT = {*EXPORTED} - {"Auto", "Guarded", "Stack"}
EXACT |= {"theory", "window", "inverse-square", "free-ogd", "em", "regressors"}
EXACT |= {"panel-apart", "quantiles-boa", "classifier-ewa", "classifier-experts"}
EXACT |= {"quantile-experts", "arrow-types"}
#: These kept all their rows. The others kept ten or so, or none.
WHOLE = "whole", "keywords", "shuffled", "changed-rule"


def expected_and_found(file, model):
    """Return what the model should issue next, what it does, and their loss.

    A published rule should do as the old code did, and a default as today's does when
    it has learnt the same rows.
    """
    if file.parent.name != "v1":
        case = cases()[file.stem]
        is_exact = file.stem in EXACT
        old = np.load(file.with_suffix(".npy"))
        expected = old if is_exact else case.resume(case.make())
        return expected, case.resume(model), case.loss
    old = np.load(file.parent / "expected.npz")[file.stem]
    loss = loss_of(stored_models.Y[NEXT], model)
    return old, stored_models.run(file.stem, model, NEXT), loss


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("file", MODELS, ids=name_of)
@pytest.mark.slow
def test_files_of_every_version_open_whole_and_go_on(file, saved_again, tmp_path):
    model = read(file)
    if saved_again:
        stored_cases.write(model, tmp_path / file.name)
        model = read(tmp_path / file.name)
    found, stored = record(model), json.loads(RECORDS.read_text())[name_of(file)]
    for table, digest in stored.items():
        assert_allclose(found[table], digest, rtol=0, atol=1e-7, err_msg=table)
    expected, found, loss = expected_and_found(file, model)
    if file.stem in EXACT or (
        file.stem.startswith(WHOLE) and "no-history" not in file.stem
    ):
        assert_allclose(found, expected, rtol=1e-7)
    else:  # ten rows cannot give back all that 120 had taught
        assert loss(found) < 1.8 * loss(expected)


@pytest.mark.slow
def test_defaults_that_kept_a_few_rows_do_as_well_on_the_whole():
    ratios = []
    for file in FIXTURES.glob("v3/*.skagg"):
        if file.stem not in EXACT and not file.stem.startswith(WHOLE):
            expected, found, loss = expected_and_found(file, read(file))
            ratios.append(loss(found) / loss(expected))
    assert len(ratios) > 30 and np.median(ratios) < 1.03


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("v*/**/unfitted.*")), ids=name_of)
def test_pickled_rules_losses_and_experts(file):
    for name, item in read(file).items():
        assert item.get_params() == unfitted()[name].get_params()


def test_every_rule_has_a_fixture():
    assert set(EXPORTED) <= {file.stem for file in MODELS}


def test_no_two_private_classes_share_a_stored_name():
    kinds = {*own_subclasses(Parts), *own_subclasses(Rule), *private_classes().values()}
    assert len({kind.__name__ for kind in kinds}) == len(kinds)


def test_public_objects_report_a_public_module():
    modules = skagg, skagg.rules, skagg.experts, skagg.losses, skagg.oracles, skagg.plot
    for module in modules:
        for item in filter(callable, map(vars(module).get, module.__all__)):
            assert item.__module__ == module.__name__


def test_new_files_name_no_private_module(tmp_path):
    for suffix in "pickle", "skops":
        stored_cases.write(cases()["pipeline"].make(), path := tmp_path / f"m.{suffix}")
        assert not re.findall(rb"skagg(?:\.[a-z]+)?\._\w+", path.read_bytes())


@pytest.mark.parametrize("version", ["v2", "v3"])
@pytest.mark.parametrize("suffix", ["skagg", "pickle"])
def test_a_combiners_aggregator_becomes_keywords(version, suffix):
    model = read(FIXTURES / version / f"combiner-levels.{suffix}")
    settings = {"loss": "absolute_error", "revisable": 2, "history": 4}
    assert repr(model) == repr(skagg.ForecastCombiner(level=[50, 80], **settings))
    assert not hasattr(model, "aggregator")


@pytest.mark.parametrize("name", ["whole", "whole-wild", "whole-panel", "keywords"])
def test_a_default_with_its_whole_history_becomes_todays(name):
    case = cases()[name]
    stored = read(FIXTURES / "v3" / f"{name}.skagg")
    assert_allclose(case.resume(stored), case.resume(case.make()), rtol=1e-9)


@pytest.mark.parametrize("name", ["no-history", "no-history-panel", "no-history-stack"])
def test_a_default_with_no_history_starts_from_its_weights(name):
    # The experts' errors are in the ratio 1 : 2 : 3.
    weights = read(FIXTURES / "v3" / f"{name}.skagg").weights_.reshape(-1, 3)
    assert (weights[:, 0] > 0.5).all() and (weights[:, 2] < 0.2).all()
