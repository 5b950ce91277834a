"""What users stored with any release opens, and survives changes to the code."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import stored_cases
import stored_models
from helpers import EXPORTED, ROOT, RULES
from numpy.testing import assert_allclose
from stored_cases import cases, read, unfitted
from stored_models import FIXTURES, NEXT

import skagg
from skagg._engine.kernel import Home, Kernel, fields_of
from skagg._public import parameter_defaults
from skagg._storage import schema
from skagg._storage.legacy.schema import ENTRIES

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.filterwarnings("ignore:Trying to unpickle"),
]
MODELS = sorted(f for f in FIXTURES.glob("v*/**/*.[sp]*") if f.stem != "unfitted")


def name_of(file):
    return file.relative_to(FIXTURES).as_posix()


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("file", MODELS, ids=name_of)
@pytest.mark.slow
def test_files_of_every_version_resume(file, saved_again, tmp_path):
    model = read(file)
    if saved_again:
        stored_cases.write(model, tmp_path / file.name)
        model = read(tmp_path / file.name)
    if file.parent.name == "v1":
        issued = stored_models.run(file.stem, model, NEXT)
        expected = np.load(file.parent / "expected.npz")[file.stem]
    else:
        issued = cases()[file.stem].resume(model)
        expected = np.load(file.with_suffix(".npy"))
    assert_allclose(issued, expected, rtol=1e-7)


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("v*/**/unfitted.*")), ids=name_of)
def test_pickled_rules_losses_and_experts(file):
    for name, item in read(file).items():
        assert item.get_params() == unfitted()[name].get_params()


def test_every_rule_has_a_fixture():
    assert set(EXPORTED) <= {file.stem for file in MODELS}


def subclasses(kind):
    return {kind}.union(*map(subclasses, kind.__subclasses__()))


def test_the_schema_names_every_stored_field():
    for name, entry in (
        schema.RECORDS | schema.RULES | schema.KERNELS | ENTRIES
    ).items():
        if entry.kind in subclasses(Kernel):
            fields = fields_of(entry.kind).items()
            learnt = {
                k for k, f in fields if f.kept or f.home in (Home.STATE, Home.MEMORY)
            }
            # Which of these a correction keeps is up to its node.
            by_node = {"z", "noisiness", "past"} & {k for k, _ in fields}
            in_code = learnt - {"lane_state", "lane_memory"}
            in_code |= by_node if "Correction" in entry.kind.__name__ else set()
        else:
            in_code = set(parameter_defaults(entry.kind))
        assert set(entry.fields.values()) == in_code, f"Update {name!r} in schema.py"
    for rule in RULES.values():
        model = skagg.OnlineAggregator(rule=rule).fit([[1, 2]], [1])
        for node in model._fitted.model.compiled.node.walk():
            assert schema.stored_as(node.kernel), f"Add {node.kernel} to schema.py"


def test_public_objects_report_a_public_module():
    modules = skagg, skagg.rules, skagg.experts, skagg.losses, skagg.oracles, skagg.plot
    for module in modules:
        for item in filter(callable, map(vars(module).get, module.__all__)):
            assert item.__module__ == module.__name__


def test_new_files_name_no_private_module(tmp_path):
    for suffix in "pickle", "skops":
        stored_cases.write(cases()["pipeline"].make(), path := tmp_path / f"m.{suffix}")
        assert not re.findall(rb"skagg(?:\.[a-z]+)?\._\w+", path.read_bytes())


@pytest.mark.slow
def test_code_for_old_files_is_not_imported_for_new_ones(tmp_path):
    script = (
        "import sys, skagg;"
        "skagg.save(skagg.OnlineAggregator().fit([[1, 2]], [1]), 'm'); skagg.load('m');"
        "print([name for name in sys.modules if 'skagg._storage.legacy' in name])"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert output.strip() == b"[]"


def edit(path, old, new):
    assert old in (text := path.read_text("utf-8"))
    path.write_text(text.replace(old, new), "utf-8")


LOAD_ALL = """
import skagg, stored_cases, test_fixtures
from skagg._storage.rule_states import arrays_of
for file in test_fixtures.MODELS:
    stored_cases.read(file)
folder = test_fixtures.FIXTURES / "v1/more"
for suffix in "skagg", "pickle", "skops":
    model = stored_cases.read(folder / f"pipeline.{suffix}")[-1]
    arrays = arrays_of(model._fitted.model.parts["rule"])
    print(model.rule.novel, model.novel, *arrays["learnt_until"][0], *arrays["new"][0])
print(stored_cases.read(folder / "unfitted.pickle")["EWA"].novel, skagg.__file__)
"""


@pytest.mark.slow
def test_fixtures_survive_renamed_moved_and_added_code(tmp_path):
    code = tmp_path / "skagg"
    shutil.copytree(ROOT / "skagg", code, ignore=shutil.ignore_patterns("__pycache__"))
    # A renamed field, with its one line in the schema, and a new one with none.
    edit(code / "_engine/driver.py", "learnt_until", "taught_until")
    edit(code / "_engine/driver.py", "    gap =", "    new = state(start=5)\n    gap =")
    edit(code / "_storage/schema.py", '"learnt_until ', '"')
    edit(code / "_storage/schema.py", 'woke",', 'woke", learnt_until="taught_until"')
    # A moved module.
    (code / "rules/_ewa.py").rename(code / "rules/_exponential.py")
    for path in code / "rules/__init__.py", code / "_storage/schema.py":
        edit(path, "._ewa import", "._exponential import")
    # New arguments.
    for path in code / "rules/_exponential.py", code / "_estimators/online.py":
        text = path.read_text("utf-8")
        new = "        novel=7,\n    ) -> None:\n        self.novel = novel\n"
        path.write_text(text.replace("    ) -> None:\n", new, 1), "utf-8")
    output = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", LOAD_ALL],
        cwd=tmp_path,
        env=os.environ
        | {"PYTHONPATH": f"{ROOT / 'tests'}{os.pathsep}{ROOT / 'tests/storage'}"},
        text=True,
    )
    assert output.splitlines() == [
        *["7 7 120.0 5.0"] * 3,
        f"7 {code.resolve() / '__init__.py'}",
    ]
