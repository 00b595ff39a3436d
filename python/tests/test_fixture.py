"""Each test here starts a pytest of its own. That is slow, so one such session holds many cases."""

import json
import re
from importlib.util import find_spec
from xml.etree import ElementTree

import pytest

with_and_without_xdist = pytest.mark.parametrize(
    "options",
    [
        pytest.param(["-p", "no:xdist"], id="alone"),
        pytest.param(["-n", "2"], id="xdist", marks=pytest.mark.skipif(not find_spec("xdist"), reason="needs xdist")),
    ],
)

PRELUDE = """
import json, os, signal, time
import pytest

SOUND = "nodes: { a: {} }"
BROKEN = "nodes: { a: { run: exit 7 } }"

def ended(network):
    while not (network.folder / "summary.json").exists():
        time.sleep(0.02)
    return network
"""


def run(pytester: pytest.Pytester, tests: str, *options: str) -> pytest.RunResult:
    pytester.makepyfile(test_inner=PRELUDE + tests)
    return pytester.runpytest_subprocess("--junit-xml=junit.xml", *options, timeout=200)


def complaints(pytester: pytest.Pytester) -> dict[str, str]:
    """What went wrong, for each test that failed or was in error."""
    cases = ElementTree.parse(pytester.path / "junit.xml").iter("testcase")
    return {case.attrib["name"]: str(it.text) for case in cases for it in case if it.tag in ("failure", "error")}


def kept(pytester: pytest.Pytester, result: pytest.RunResult) -> dict[str, str]:
    """How the run ended, for each test whose folder was kept. The folders must be those that pytest has named."""
    named = dict(re.findall(r"^test_inner\.py::(\w+): (/.*)$", result.stdout.str(), re.MULTILINE))
    assert sorted(named.values()) == sorted(map(str, pytester.path.glob("testbed-results/*/*")))
    return {test: json.loads((pytester.path / it / "summary.json").read_text())["end"] for test, it in named.items()}


UNSEEN_FAILURES = """
def test_left_alone(testbed):
    ended(testbed.from_yaml(BROKEN))

def test_in_a_with_block(testbed):
    with testbed.from_yaml(BROKEN) as network:
        ended(network)

def test_stop_alone(testbed):
    ended(testbed.from_yaml(BROKEN)).stop()

def test_another_figure(testbed):
    assert testbed.from_yaml(BROKEN).wait()["drops.partition"] == 0

def test_summary_only_copied(testbed):
    summary = testbed.from_yaml(BROKEN).wait()
    print(summary, repr(summary), json.dumps(dict(summary)), list(summary.items()), "passed" in summary)

def test_broken_rule_in_a_with_block(testbed):
    with testbed.from_yaml(SOUND + "\\nexpect: [nodes == 2]"):
        pass
"""


@with_and_without_xdist
def test_a_failed_run_fails_a_test_that_has_not_looked_at_it(pytester: pytest.Pytester, options: list[str]) -> None:
    result = run(pytester, UNSEEN_FAILURES, *options)
    found = complaints(pytester)
    assert found.keys() == kept(pytester, result).keys() == set(re.findall(r"def (\w+)", UNSEEN_FAILURES))
    assert "not nodes == 2" in found.pop("test_broken_rule_in_a_with_block")
    assert all("a: exited with status 7" in complaint for complaint in found.values())


PASSES = """
def test_left_running(testbed):
    testbed.from_file("sound.yaml").run("a", "true", check=True)

def test_in_a_with_block(testbed):
    with testbed.from_yaml(SOUND):
        pass

def test_failure_seen(testbed):
    assert not testbed.from_yaml(BROKEN).wait().passed

def test_failure_seen_by_its_key_after_the_block(testbed):
    with testbed.from_yaml(BROKEN) as network:
        summary = network.wait()
    assert summary["passed"] is False

def test_the_results_folder_outlasts_a_test_since_another_worker_may_be_about_to_use_it():
    assert os.path.isdir("testbed-results")
"""


@with_and_without_xdist
def test_tests_that_pass_leave_nothing(pytester: pytest.Pytester, options: list[str]) -> None:
    pytester.makefile(".yaml", sound="nodes: { a: {} }")
    in_order = ["--dist=loadfile"] if "-n" in options else []
    run(pytester, PASSES, *options, *in_order).assert_outcomes(passed=5)
    assert not (pytester.path / "testbed-results").exists()


FAILURES = """
def test_assertion(testbed):
    testbed.from_yaml(SOUND)
    assert False

def test_subtest(testbed, subtests):
    testbed.from_yaml(SOUND)
    for number in (1, 2):
        with subtests.test():
            assert number == 2

@pytest.fixture
def untidy(testbed):
    yield testbed.from_yaml(SOUND)
    assert False

def test_teardown(untidy):
    pass
"""


@with_and_without_xdist
@pytest.mark.skipif(not (find_spec("pytest_subtests") or hasattr(pytest, "Subtests")), reason="needs subtests")
def test_any_failure_keeps_the_folder_and_names_it(pytester: pytest.Pytester, options: list[str]) -> None:
    ends = kept(pytester, run(pytester, FAILURES, *options))
    assert ends == {"test_assertion": "interrupted", "test_subtest": "interrupted", "test_teardown": "stopped"}


INTERRUPTED = """
def test_it(testbed):
    testbed.from_yaml(SOUND)
    # A shell starts its background jobs with SIGINT ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(60)
"""


def test_an_interrupted_test_ends_its_run_and_keeps_the_folder(pytester: pytest.Pytester) -> None:
    assert kept(pytester, run(pytester, INTERRUPTED)) == {"test_it": "interrupted"}
