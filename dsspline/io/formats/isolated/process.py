"""A process that holds one file open for us, and is used again for the next."""

from __future__ import annotations

import atexit
import os
import pickle
import signal
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from dsspline.io.formats.isolated import serving


@dataclass(frozen=True)
class Library:
    """The library of a format, and our module whose `opened` calls it."""

    format: str
    package: str
    extra: str
    calls: ModuleType

    def absent(self, why: str = "") -> ImportError:
        """The error whose text is the whole remedy."""
        cause = f", which does not load ({why})" if why else ""
        return ImportError(
            f"{self.format} needs {self.package}{cause}. Install it, on the workers too: "
            f"pip install 'dsspline[{self.extra}]'"
        )

    def require(self) -> None:
        """Fail if it is not installed."""
        with suppress(ImportError):
            if find_spec(self.package) is not None:
                return
        raise self.absent()


class _Process:
    def __init__(self, library: Library) -> None:
        self.library, self.is_sound = library, True
        try:
            self._child = subprocess.Popen(
                [sys.executable, "-P", serving.__file__, str(library.calls.__file__)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | _environment(),
                start_new_session=True,  # Ctrl-C is for us. It ends when its input does.
            )
        except OSError as error:
            raise library.absent(f"no process can be started for it: {error}") from None
        try:
            self.ask("load")
        except BaseException as error:
            self.end()
            if isinstance(error, OSError):  # No file has been touched, so none is to blame.
                raise library.absent(str(error)) from None
            raise

    @property
    def is_running(self) -> bool:
        return self._child.poll() is None

    def ask(self, call: str, *arguments: Any) -> Any:
        assert self._child.stdin and self._child.stdout
        # After an interruption, the place in the pipe is not known.
        was_sound, self.is_sound = self.is_sound, False
        try:
            pickle.dump((call, arguments), self._child.stdin)
            self._child.stdin.flush()
            failure, answer, is_spoilt = pickle.load(self._child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise self._cause_of_death() from None
        self.is_sound = was_sound and not is_spoilt
        if failure is not None:
            raise failure
        return answer

    def _cause_of_death(self) -> Exception:
        package = self.library.package
        with suppress(subprocess.TimeoutExpired):
            if os.name == "posix" and self._child.wait(5) in (-signal.SIGKILL, -signal.SIGTERM):
                return MemoryError(f"The process of {package} was killed, perhaps for its memory.")
        return OSError(f"it is damaged, so that {package} crashes or hangs on it")

    def end(self) -> None:
        self._child.kill()
        with suppress(OSError), self._child:  # Closes the pipes, and waits.
            pass


# By the id of their parent too, since a forked process must not use those that it inherits.
_idle: dict[tuple[int, str], list[_Process]] = defaultdict(list)


class _HeldFile:
    def __init__(self, library: Library, path: str) -> None:
        self._path, self._idle = path, _idle[os.getpid(), library.package]
        try:
            self._process, self._is_new = self._idle.pop(), False
        except IndexError:
            self._process, self._is_new = _Process(library), True

    def ask(self, call: str, *arguments: Any) -> Any:
        try:
            return self._process.ask(call, *arguments)
        except (OSError, MemoryError):
            if self._is_new or self._process.is_running:
                raise
        # An earlier file may have spoilt its memory, and this one must not take the blame.
        self._process.end()
        self._process, self._is_new = _Process(self._process.library), True
        if call != "open":
            self._process.ask("open", self._path)
        return self._process.ask(call, *arguments)

    def close(self) -> None:
        if self._process.is_sound:
            with suppress(OSError):
                self._process.ask("close")
        if self._process.is_sound:
            self._idle.append(self._process)
        else:
            self._process.end()


@contextmanager
def open_isolated(library: Library, path: str) -> Iterator[Callable[..., Any]]:
    """Gives a function that calls a method, by its name, of what the library's `opened` gives.

    Each open file has its own process, so threads need no lock and a crash harms no other file.
    """
    library.require()
    with closing(_HeldFile(library, path := os.path.abspath(path))) as file:
        file.ask("open", path)
        yield file.ask


def _environment() -> dict[str, str]:
    return {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}


@atexit.register
def _end_idle() -> None:
    for (parent, _), idle in list(_idle.items()):
        while parent == os.getpid() and idle:
            idle.pop().end()
