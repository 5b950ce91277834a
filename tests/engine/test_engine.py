"""The compiled machinery: vector arithmetic, the disk cache, and long runs."""

import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest
from helpers import ROOT, assert_refused, backtest, stream
from numpy.testing import assert_allclose, assert_array_equal

from skagg import OnlineAggregator
from skagg._engine.fingerprint import fingerprint
from skagg._engine.kernel import Kernel, constant
from skagg._engine.lanes import exp, lane, log, with_lane
from skagg._engine.node import Node
from skagg._input.rows import Rows
from skagg._schedule.rounds import runner
from skagg._schedule.work import Job
from skagg.rules._blend import Blend, blend_node
from skagg.rules._default.correction import Correction, side_by_side
from skagg.rules._shared.base import Rule
from skagg.rules._shared.convex import mix_prior


def test_exp_and_log_on_lanes():
    @numba.njit
    def both(x):
        return lane(exp(with_lane(0.0, 3, x)), 3), lane(
            log(with_lane(1.0, 5, np.exp(x))), 5
        )

    x = np.r_[np.linspace(-699, 699, 999), np.linspace(-1, 1, 999)]
    exps, logs = np.transpose([both(v) for v in x])
    # Rounding x itself already moves e**x by 1e-16 |x| of its value.
    assert (abs(exps / np.exp(x) - 1) < 2e-15 + 1e-16 * abs(x)).all()
    assert_allclose(logs, np.log(np.exp(x)), rtol=2e-15, atol=5e-16)
    assert both(0.0)[0] == 1
    assert both(-np.inf)[0] == both(-800.0)[0] == 0


@pytest.mark.slow
def test_a_round_longer_than_one_call_of_the_driver():
    (X, y), calls = stream(3000), []
    time = np.arange(3000) // 1500
    model = OnlineAggregator(update="row").fit(X[:1], y[:1], time=-1)
    _, issued = model._fitted.revisions.learn(
        Rows(X, y, times=time), Job(0, None, calls.append)
    )
    assert calls[0] < 1500 and sum(calls) == 3000
    assert_array_equal(issued.forecast[:1500], model.predict(X[:1500]))
    model.partial_fit(X[:1500], y[:1500], time=0)
    assert_array_equal(issued.forecast[1500:], model.predict(X[1500:]))


def test_an_interrupt_changes_nothing(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model = OnlineAggregator(verbose=True).fit(*stream())
    monkeypatch.setattr("tqdm.std.tqdm.update", interrupt)
    assert_refused(
        model, lambda: model.partial_fit(*stream(5000)), None, KeyboardInterrupt
    )


SCRIPT = """
import sys, skagg
from skagg._engine.fingerprint import fingerprint
from skagg._engine.jit import kernel_unit
from skagg.rules._uniform import UniformKernel
forecast = skagg.OnlineAggregator(rule="uniform").fit_predict([[1, 3]], [2])[0]
hits = len(kernel_unit(UniformKernel)().stats.cache_hits)
print(forecast, hits, "matplotlib" in sys.modules)
"""


@pytest.fixture
def start(tmp_path):
    """Starts Python on a copy of the package that has no cache yet."""
    shutil.copytree(
        ROOT / "skagg", tmp_path / "skagg", ignore=shutil.ignore_patterns("__pycache__")
    )
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    return lambda first="", **more: subprocess.Popen(
        [sys.executable, "-c", first + SCRIPT],
        cwd=tmp_path,
        env=environment | more,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@pytest.mark.slow
def test_cache_is_shared_by_processes_and_notices_an_edited_helper(start, tmp_path):
    for process in [start(), start()]:
        assert process.communicate()[0].startswith("2.0 ")
    assert start().communicate()[0] == "2.0 1 False\n"
    helper = tmp_path / "skagg/rules/_shared/convex.py"
    helper.write_text(helper.read_text().replace("return forecast", "return -forecast"))
    assert start().communicate()[0] == "-2.0 0 False\n"


@pytest.mark.slow
def test_a_damaged_cache_is_mended(start, tmp_path):
    assert start().communicate()[0] == "2.0 0 False\n"
    files = sorted(tmp_path.rglob("*Uniform*.nb[ic]"))
    code = files[0].read_bytes()
    for file, damaged in (
        (files[0], code[:900] + bytes(900) + code[1800:]),
        (files[1], b""),
    ):
        file.write_bytes(damaged)
        output, log = start().communicate()
        assert output == "2.0 0 False\n" and "is compiling" in log
        assert start().communicate() == ("2.0 1 False\n", "")


@pytest.mark.slow
def test_works_with_nowhere_to_cache(start, tmp_path):
    # A file in a folder's place blocks even root.
    (blocker := tmp_path / "skagg/_engine/__pycache__").touch()
    assert (
        start(HOME=str(blocker), XDG_CACHE_HOME=str(blocker)).communicate()[0]
        == "2.0 0 False\n"
    )


@pytest.mark.slow
def test_a_file_edited_after_import_is_never_cached_stale(start):
    edit = """
import pathlib, skagg
helper = pathlib.Path("skagg/rules/_shared/convex.py")
helper.write_text(helper.read_text().replace("return forecast", "return -forecast"))
"""
    assert start(edit).communicate()[0].startswith("2.0 ")
    assert start().communicate()[0].startswith("-2.0 ")


@pytest.mark.slow
def test_works_from_a_zip(start, tmp_path):
    archive = shutil.make_archive(tmp_path / "code", "zip", tmp_path, "skagg")
    shutil.rmtree(tmp_path / "skagg")
    check = "import skagg; assert '.zip' in skagg.__file__"
    cache = str(tmp_path / "cache")
    process = start(check, PYTHONPATH=archive, XDG_CACHE_HOME=cache)
    assert process.communicate()[0].startswith("2.0 ")


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "import sys; sys.modules['skagg._engine.inline'] = None",
        "import skagg._engine.inline as short_way; short_way.compiler = None",
    ],
)
def test_a_failure_of_the_short_way_to_compile_is_logged_and_survived(start, change):
    output, log = start(change).communicate()
    assert output.startswith("2.0 ") and "short way to compile failed" in log


@pytest.mark.slow
def test_the_short_way_works_and_an_edit_to_it_is_noticed(start, tmp_path):
    assert "failed" not in start().communicate()[1]
    path = tmp_path / "skagg/_engine/inline.py"
    path.write_text(path.read_text().replace('"lean"', '"leaner"'))
    assert start().communicate()[0] == "2.0 0 False\n"


@pytest.mark.slow
def test_says_why_it_cannot_run_uncompiled(monkeypatch):
    script = "import skagg; skagg.OnlineAggregator().fit([[1, 3]], [2])"
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "cannot run with NUMBA_DISABLE_JIT" in run.stderr.splitlines()[-1]


class FussyKernel(Kernel):
    limit = constant()
    issue = mix_prior

    def observe(self, y, weight):
        if y > self.limit:
            raise OverflowError("too high for this kernel")


class Fussy(Rule):
    def __init__(self, field="limit"):
        self.field = field

    def _node(self, setup):
        return Node(FussyKernel, setup, {self.field: 100})


def test_mistakes_in_a_kernel_are_raised():
    model = OnlineAggregator(rule=Blend([("fussy", Fussy())])).fit([[1, 3]], [2])
    assert_refused(
        model, lambda: model.partial_fit([[1, 3]], [200]), "too high", OverflowError
    )
    with pytest.raises(ValueError, match="FussyKernel has no field named 'limt'"):
        OnlineAggregator(rule=Fussy("limt")).fit([[1, 3]], [2])


def test_ridges_in_lanes_equal_ridges_apart():
    class InLanes(Rule):
        def _node(self, setup):
            nodes, over = [side_by_side(ridges, setup)], setup.over(list("abcde"))
            return blend_node(nodes, "uniform", setup, over)

    X, y = stream()
    ridges = [Correction(penalty=k, with_past=k > 2) for k in range(1, 6)]
    apart = [backtest(ridge, X, y) for ridge in ridges]
    assert_allclose(backtest(InLanes(), X, y), np.mean(apart, axis=0))


@pytest.mark.parametrize(
    "change",
    [
        {"F": np.ones((5, 3))},
        {"y": np.ones(4)},
        {"awake": np.ones((5, 2))},
        {"times": np.arange(4)},
    ],
)
def test_the_driver_is_never_handed_rows_that_do_not_fit(change):
    model = OnlineAggregator().fit(*stream())._fitted.model
    with pytest.raises(ValueError, match="do not fit"):
        runner.learn(model, Rows(*stream(5))._replace(**change), 90, Job())


@pytest.mark.slow
def test_a_first_fit_says_that_it_compiles_and_a_second_does_not(tmp_path):
    script = "import skagg; skagg.OnlineAggregator(rule='uniform').fit([[1, 3]], [2])"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    runs = [subprocess.run(command, env=environment, capture_output=True) for _ in "12"]
    assert [(b"compiling" in r.stderr, r.returncode) for r in runs] == [(1, 0), (0, 0)]


@pytest.mark.slow
def test_the_compile_command_leaves_nothing_to_compile():
    command = [sys.executable, "-m", "skagg", "compile"]
    assert (
        b"failed" not in subprocess.run(command, check=True, capture_output=True).stderr
    )
    script = """
import frames, helpers
for rule in helpers.RULES.values():
    helpers.backtest(rule, *helpers.stream())
combiner = frames.combiner(level=[80], loss="absolute_error", context="biased")
combiner.fit(frames.cv_frame())
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT / "tests", capture_output=True
    )
    assert not run.returncode and b"compil" not in run.stderr


@pytest.mark.slow
def test_a_first_fit_starts_no_other_process(start):
    watch = """
import sys
STARTS = {"os.fork", "os.forkpty", "os.posix_spawn", "subprocess.Popen"}
import skagg
sys.addaudithook(lambda event, _: event in STARTS and print(event))
"""
    assert start(watch).communicate()[0] == "2.0 0 False\n"


def test_a_helper_that_moves_to_another_module_is_compiled_anew():
    def defined_in(module):
        exec("def helper(): return 1", scope := {"__name__": module})
        return fingerprint(scope["helper"])

    assert defined_in("old") == defined_in("old") != defined_in("new")


@pytest.mark.parametrize("n_experts", [1, 7, 8, 9, 16, 17, 64, 65, 100])
def test_the_median_of_any_number_of_blocks(n_experts):
    rng = np.random.default_rng(n_experts)
    X = rng.integers(-9, 30, (50, n_experts)).astype(float)  # with many ties
    X[:, 1:][rng.random((50, n_experts - 1)) < 0.3] = np.nan
    assert_allclose(backtest("median", X, X[:, 0]), np.nanmedian(X, axis=1), atol=1e-12)


@pytest.mark.parametrize("n_experts", [7, 8, 9, 17])
def test_no_block_depends_on_the_order_of_the_experts(n_experts):
    X, y = stream(120, n_experts, asleep=0.1)
    assert_allclose(backtest("auto", X, y), backtest("auto", X[:, ::-1], y), rtol=1e-6)
