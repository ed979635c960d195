"""How warnings, errors and interruptions reach the terminal."""

from __future__ import annotations

import errno
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from dsspline.errors import DssplineError, DssplineWarning
from dsspline.wording import spelt_for

# As a shell reports a process that a signal ended.
_SIGNAL_STATUS = 128


class Program(click.Group):
    """Runs a command so that whatever its user can mend is one message, with no traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def main(self, *args: Any, **options: Any) -> Any:
        # Our own text is spelt out for the console. This catches the rest, such as a user's
        # words in click's messages.
        for stream in (sys.stdout, sys.stderr):
            if getattr(stream, "errors", None) == "strict" and hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        return super().main(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with _plain_warnings(), handling(signal.SIGTERM, _interrupt):
                return super().invoke(ctx)
        except KeyboardInterrupt as interruption:
            click.echo("\nInterrupted. Outputs that were not complete are unchanged.", err=True)
            stopper = signal.SIGTERM if isinstance(interruption, _Terminated) else signal.SIGINT
            ctx.exit(_SIGNAL_STATUS + stopper)
        except DssplineError as error:
            raise click.ClickException(printable(str(error), sys.stderr)) from error
        except MemoryError as error:
            advice = "Use fewer knots, a coarser grid or smaller chunks."
            raise click.ClickException(f"Memory ran out. {advice}") from error
        except OSError as error:
            if error.errno == errno.EPIPE:  # Click ends quietly when the reader has gone.
                raise
            place = f": {error.filename}" if error.filename else ""
            raise click.ClickException(f"{error.strerror or error}{place}.") from error


def say(text: str) -> None:
    """Print a result."""
    click.echo(printable(text, sys.stdout))


def printable(text: str, stream: object) -> str:
    """Text from a file, without the characters that would drive a terminal or that it lacks."""
    return spelt_for(stream, "".join(c if c.isprintable() or c == "\n" else " " for c in text))


@contextmanager
def _plain_warnings() -> Iterator[None]:
    usual, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, DssplineWarning):
            usual(message, category, *place, **more)
        elif (text := " ".join(str(message).split())) not in shown:
            shown.add(text)
            click.echo(f"Warning: {printable(text, sys.stderr)}", err=True)

    with warnings.catch_warnings(action="always", category=DssplineWarning):
        # The graph of a map holds the model, once. Dask's advice on that is for programmers.
        warnings.filterwarnings("ignore", "Sending large graph", UserWarning)
        warnings.showwarning = show
        yield


class _Terminated(KeyboardInterrupt):
    """A batch system's request to stop, which must clean up as Ctrl-C does."""


def _interrupt(*_: object) -> None:
    raise _Terminated


@contextmanager
def handling(number: int, handler: Any) -> Iterator[None]:
    """Set the handler of a signal for a while, where Python allows it: on the main thread."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, earlier)
