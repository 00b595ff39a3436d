"""A network that knows whether its test has looked at how the run went."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from testbed._errors import Error
from testbed._network import Network
from testbed._summary import Summary


class _ListedKey(str):
    """A key that came from going through the whole summary, as `dict(summary)` does, and that the test never named."""


class WatchedSummary(Summary):
    was_asked_if_passed = False

    def __getitem__(self, path: str) -> Any:
        if path == "passed" and not isinstance(path, _ListedKey):
            self.was_asked_if_passed = True
        return super().__getitem__(path)

    def __iter__(self) -> Iterator[str]:
        return map(_ListedKey, super().__iter__())

    def __contains__(self, path: object) -> bool:
        return super().__contains__(_ListedKey(path))


class WatchedNetwork(Network):
    _watched: WatchedSummary | None = None
    _has_raised = False

    def wait(self, timeout: float | None = None) -> Summary:
        try:
            summary = super().wait(timeout)
        except Error:
            self._has_raised = True
            raise
        if self._watched is None:
            self._watched = WatchedSummary(dict(summary))
        return self._watched

    def close(self) -> None:
        """Stops the run first. Otherwise it would count as interrupted, and nobody could tell whether it had passed."""
        try:
            if not self._has_raised:
                self.stop()
        finally:
            self.interrupt()

    def interrupt(self) -> None:
        """Ends the run as Ctrl-C would, unless it has ended."""
        super().close()

    def unseen_failure(self) -> Summary | None:
        """Stops the run, and returns its summary if it failed and the test has not learnt of that."""
        if self._has_raised or (self._watched is not None and self._watched.was_asked_if_passed):
            return None
        summary = self.stop()
        return None if summary.passed else summary
