"""Failures of other libraries: which of them pass, trying again, and quoting them safely."""

from __future__ import annotations

import asyncio
import random
import re
import time
import traceback
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, TypeVar

from dsspline.errors import DssplineError

Result = TypeVar("Result")

ATTEMPTS = 7
FIRST_WAIT_SECONDS = 0.25
# Some libraries retry for minutes themselves, and that is not to be multiplied.
_PATIENCE_SECONDS = 120.0
_LONGEST_WAIT_SECONDS = 60.0

_PASSING_STATUSES = {408, 429, *range(500, 600)} - {501, 505}
# aiohttp, botocore and requests are optional, so their errors are known by the names of classes.
_PASSING_CLASSES = {
    "ClientConnectionError",
    "ClientPayloadError",
    "ConnectionError",
    "HTTPClientError",
    "IncompleteRead",
    "IncompleteReadError",
    "TimeoutError",
}
_LASTING_CLASSES = {"ClientSSLError", "SSLCertVerificationError"}

_USER = re.compile(r"(?<=://)(?:[^/\s@:]*:[^\s]*|[^/\s]*)@")
_QUERY = re.compile(r"(https?://[^\s?]*)\?[^\s'\"]*|\?[^\s'\"/?]*=[^\s'\"]*")


def redact(text: str) -> str:
    """Text without the user names, passwords and query strings of any URL in it."""
    return _USER.sub("", _QUERY.sub(lambda match: match[1] or "", text))


def credentials_in(url: str) -> list[str]:
    """The parts of a URL that `redact` removes."""
    return [*_USER.findall(url), url.partition("?")[2]]


def quotable(error: BaseException) -> BaseException | None:
    """The error to raise another from; None if its traceback would show a credential."""
    text = "".join(traceback.format_exception(error))
    return error if redact(text) == text else None


def why_not_computed(error: BaseException) -> str:
    """The cause and the remedy, when lazy data fail."""
    remedy = "Check what computes it; if a file is damaged, write or fetch it again"
    if is_passing(error):
        remedy = "Trying again did not help. Check the server, then run again"
    return f"{type(error).__name__}: {redact(str(error)).strip().rstrip('.')}. {remedy}."


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error, and those that it was raised from: fsspec reports a 503 as a missing file."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__


def http_status(error: BaseException) -> int | None:
    """The server's answer behind an error of aiohttp, botocore, gcsfs or requests."""
    for cause in causes(error):
        response = getattr(cause, "response", None)
        if isinstance(response, dict):
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        else:
            status = getattr(cause, "status", None) or getattr(response, "status_code", None)
        if type(cause).__name__ == "HttpError":  # Of gcsfs. In aiohttp a cut body has code 400.
            status = getattr(cause, "code", None)
        if isinstance(status, int) and 400 <= status < 600:
            return status
    return None


def is_passing(error: BaseException) -> bool:
    """Whether the same request may succeed later, as after a 503, a timeout or a lost link."""
    if isinstance(error, DssplineError):
        return False
    if (status := http_status(error)) is not None:
        return status in _PASSING_STATUSES
    names = {kind.__name__ for cause in causes(error) for kind in type(cause).__mro__}
    return bool(names & _PASSING_CLASSES) and not names & _LASTING_CLASSES


def retried(function: Callable[..., Result], *args: Any, **options: Any) -> Result:
    """Call a function until it has no passing failure, or raise the last."""
    backoff = _Backoff()
    while True:
        try:
            return function(*args, **options)
        except Exception as error:
            if (seconds := backoff.wait_after(error)) is None:
                raise
        time.sleep(seconds)


async def retried_async(function: Callable[..., Awaitable[Result]], *args: Any) -> Result:
    """`retried` for a coroutine function."""
    backoff = _Backoff()
    while True:
        try:
            return await function(*args)
        except Exception as error:
            if (seconds := backoff.wait_after(error)) is None:
                raise
        await asyncio.sleep(seconds)


class _Backoff:
    def __init__(self) -> None:
        self._n_failures, self._first_failure = 0, 0.0

    def wait_after(self, error: BaseException) -> float | None:
        """The seconds until the next attempt; None if there is to be none."""
        if not self._n_failures:
            self._first_failure = time.monotonic()
        self._n_failures += 1
        is_late = time.monotonic() - self._first_failure > _PATIENCE_SECONDS
        if not is_passing(error) or self._n_failures >= ATTEMPTS or is_late:
            return None
        # Workers that failed together must not come back together, whatever the user has seeded.
        jitter = random.SystemRandom().uniform(0.75, 1.25)
        seconds = FIRST_WAIT_SECONDS * 2 ** (self._n_failures - 1) * jitter
        return min(max(seconds, _requested_wait(error)), _LONGEST_WAIT_SECONDS)


def _requested_wait(error: BaseException) -> float:
    for cause in causes(error):
        text = (getattr(cause, "headers", None) or {}).get("Retry-After", "")
        if text.isdecimal():
            return float(text)
    return 0.0
