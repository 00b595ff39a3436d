"""The `testbed` fixture.

pytest loads this into every session once the package is installed, so it must use nothing that an older pytest lacks.
"""

from __future__ import annotations

import re
import shutil
import tempfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

from testbed._network import AnyPath, Network, Options
from testbed._watched import WatchedNetwork

if TYPE_CHECKING:
    from typing_extensions import Unpack

__all__ = ["Testbed"]

# The fixture of each test that has not had its last report yet.
_UNFINISHED: dict[pytest.Item, Testbed] = {}


class Testbed:
    """Starts networks that end with the test."""

    __test__ = False

    def __init__(self, request: pytest.FixtureRequest) -> None:
        self._test = request.node
        self._networks: list[WatchedNetwork] = []
        self._scratch: Path | None = None
        self._has_run = False
        self._has_failed = False

    def from_file(self, path: AnyPath, **options: Unpack[Options]) -> Network:
        """Like `Network.from_file`, but a relative path counts from the test's file."""
        return self._start(self._test.path.parent / path, options)

    def from_yaml(self, text: str, **options: Unpack[Options]) -> Network:
        """Like `Network.from_yaml`."""
        return self._start(text, options)

    def _start(self, scenario: Path | str, options: Options) -> Network:
        if self._scratch is None:
            results = _results_folder(self._test.config)
            results.mkdir(parents=True, exist_ok=True)
            name = re.sub(r"\W+", "-", self._test.name).strip("-")[:64]
            self._scratch = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=results))
        options.setdefault("out", self._scratch / str(len(self._networks) + 1))
        self._networks.append(WatchedNetwork(scenario, options))
        return self._networks[-1]

    def _end_networks(self) -> None:
        """A run that failed fails the test, unless the test has looked at whether it passed, or has failed anyway."""
        with ExitStack() as ending:
            for network in self._networks:
                ending.callback(network.interrupt)
            if self._has_run and not self._has_failed:
                for network in self._networks:
                    if (summary := network.unseen_failure()) is not None:
                        advice = "if it is meant to fail, write `assert not network.stop().passed`"
                        pytest.fail(f"the run failed: {summary!r}; {advice}", pytrace=False)

    def _folders(self) -> list[str]:
        return [str(network.folder) for network in self._networks]

    def _keep_or_remove_folders(self) -> list[str]:
        """Returns those that are kept."""
        if self._has_failed and self._networks:
            return self._folders()
        if self._scratch:
            shutil.rmtree(self._scratch, ignore_errors=True)
        return []


@pytest.fixture
def testbed(request: pytest.FixtureRequest) -> Iterator[Testbed]:
    """Starts networks, and ends them with the test. Their folders are kept if it fails or is interrupted."""
    starter = _UNFINISHED[request.node] = Testbed(request)
    yield starter
    starter._end_networks()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("testbed").addoption(
        "--testbed-results",
        default="testbed-results",
        metavar="DIR",
        help="where the runs of failed tests are kept, from pytest's rootdir (default: %(default)s)",
    )


def _results_folder(config: pytest.Config) -> Path:
    return Path(config.rootpath, config.getoption("testbed_results"))


def pytest_configure(config: pytest.Config) -> None:
    """A results folder that this session makes and leaves empty is removed at its end.

    The workers of xdist share the folder, so they leave that to the process that started them, which ends last.
    """
    results = _results_folder(config)

    def remove_if_empty() -> None:
        with suppress(OSError):
            results.rmdir()

    if not hasattr(config, "workerinput") and not results.exists():
        config.add_cleanup(remove_if_empty)


# `tryfirst` makes this the outermost wrapper, which sees a report after `xfail` has changed it.
@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    """A test has a report for its setup, for each subtest, for its call and for its teardown. Any of them can fail."""
    outcome = yield
    if item not in _UNFINISHED or outcome.excinfo:
        return
    starter, report = _UNFINISHED[item], outcome.get_result()
    starter._has_run |= report.when == "call"
    starter._has_failed |= report.failed
    if report.when == "teardown":
        # Under xdist, the report carries this from the worker to the process that prints the summary.
        report.testbed_folders = _UNFINISHED.pop(item)._keep_or_remove_folders()


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter, config: pytest.Config) -> None:
    reports = [report for reports in terminalreporter.stats.values() for report in reports]
    kept = [(report.nodeid, folder) for report in reports for folder in getattr(report, "testbed_folders", [])]
    # A test that was interrupted never gets its last report.
    interrupted = [test for test in _UNFINISHED if test.config is config]
    kept += [(test.nodeid, folder) for test in interrupted for folder in _UNFINISHED.pop(test)._folders()]
    if kept:
        terminalreporter.section("testbed results")
        for test, folder in kept:
            terminalreporter.line(f"{test}: {folder}")
