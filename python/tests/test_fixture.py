import json

import pytest


def run(pytester: pytest.Pytester, body: str, node: str = "{}") -> tuple[pytest.RunResult, list[str]]:
    """Runs one test, and returns how each run whose folder was kept has ended."""
    pytester.makefile(".yaml", one=f"nodes: {{ a: {node} }}")
    pytester.makepyfile(f"import os, time\ndef test_it(testbed):\n  network = testbed.from_file('one.yaml')\n  {body}")
    result = pytester.runpytest_subprocess(timeout=100)
    return result, [json.loads(file.read_text())["end"] for file in pytester.path.glob("*/*/*/summary.json")]


def test_a_test_that_passes_leaves_nothing(pytester: pytest.Pytester) -> None:
    result, _ = run(pytester, "network.run('a', 'true', check=True)")
    result.assert_outcomes(passed=1)
    assert not (pytester.path / "testbed-results").exists()


# A shell starts its background jobs with SIGINT ignored.
INTERRUPT = "import signal; signal.signal(2, signal.default_int_handler); os.kill(os.getpid(), 2); time.sleep(60)"


@pytest.mark.parametrize("body", ["assert False", INTERRUPT])
def test_a_test_that_fails_or_is_interrupted_ends_its_run_and_keeps_the_folder(
    pytester: pytest.Pytester, body: str
) -> None:
    result, ends = run(pytester, body)
    assert ends == ["interrupted"]
    result.stdout.fnmatch_lines(["*::test_it: */testbed-results/test_it-*/1"])


def test_a_node_that_fails_unnoticed_fails_the_test(pytester: pytest.Pytester) -> None:
    wait = "while not (network.folder / 'summary.json').exists(): time.sleep(0.02)"
    result, ends = run(pytester, wait, node="{ run: exit 7 }")
    assert (result.ret, ends) == (pytest.ExitCode.TESTS_FAILED, ["failed"])
    result.stdout.fnmatch_lines(["*a: exited with status 7*"])


def test_a_failure_that_the_test_has_seen_is_its_own_to_judge(pytester: pytest.Pytester) -> None:
    result, ends = run(pytester, "assert not network.wait().passed", node="{ run: exit 7 }")
    assert (result.ret, ends) == (pytest.ExitCode.OK, [])
