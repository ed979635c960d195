"""Options that several commands share, and the reading of their values."""

from __future__ import annotations

import json
import logging
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import click

from dsspline.cli.reporting import handling

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    """Several options as one decorator, listed in this order by ``--help``."""

    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def number_or_text(text: str) -> int | float | str:
    """A number where the text is one, as in ``1e-3``; else the text, as in ``50km``."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def assignments(items: Iterable[str], option: str) -> dict[str, str]:
    """The values of an option that is repeated as NAME=VALUE."""
    found: dict[str, str] = {}
    for item in items:
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):  # The item is not shown: it may be a secret.
            raise click.BadParameter("write NAME=VALUE.", param_hint=option)
        if name in found:
            raise click.BadParameter(f"{name} is given twice.", param_hint=option)
        found[name] = value
    return found


def _storage_options(_: Any, __: Any, items: tuple[str, ...]) -> dict[str, Any] | None:
    def value(text: str) -> Any:
        # A key of digits stays text, so only truth values and objects are read as JSON.
        if text.lower() in ("true", "false"):
            return text.lower() == "true"
        try:
            return json.loads(text) if text.startswith("{") else text
        except ValueError:
            raise click.BadParameter("a value that starts with { must be JSON.") from None

    return {k: value(text) for k, text in assignments(items, "--storage-option").items()} or None


storage_option = click.option(
    "--storage-option",
    "storage_options",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_storage_options,
    help="For URLs, such as anon=true or endpoint_url=... Repeatable. Keep credentials in the "
    "environment, where other users cannot see them.",
)


def _declared(_: Any, __: Any, items: tuple[str, ...]) -> dict[str, dict[str, Any]] | None:
    found: dict[str, dict[str, Any]] = {}
    for item in items:
        # A variable's name may hold colons, and so may a value, as EPSG:32618 does.
        left, _, value = item.partition("=")
        variable, _, key = (part.strip() for part in left.rpartition(":"))
        if not (variable and key and (value := value.strip())):
            raise click.BadParameter(
                f"{item!r} is not VARIABLE:KEY=VALUE, such as sst:fill=-999 or b1:crs=EPSG:32618."
            )
        own = found.setdefault(variable, {})
        if key == "fill":
            own.setdefault(key, []).extend(part.strip() for part in value.split(","))
        elif own.setdefault(key, value) != value:
            raise click.BadParameter(f"{variable}:{key} is given twice.")
    return found or None


declare_option = click.option(
    "--declare",
    multiple=True,
    metavar="VARIABLE:KEY=VALUE",
    callback=_declared,
    help="Say what a file does not: a variable's fill, scale, offset, units or crs, as in "
    "sst:fill=-999,-888 or band_1:crs=EPSG:32618. Repeatable.",
)

# The keywords of `Granules` that `reader_options` give.
READING = ("bad_files", "prefer", "absent_chunks", "declare", "storage_options")
reader_options = together(
    click.option(
        "--bad-files",
        type=click.Choice(["error", "skip"]),
        default="error",
        show_default=True,
        help="Name all unreadable files in one error, or skip and record them.",
    ),
    click.option(
        "--prefer",
        metavar="RULE",
        help="Which version of a reprocessed granule to use: newest, name, all, or a file "
        "attribute whose highest value wins.",
    ),
    click.option(
        "--absent-chunks",
        type=click.Choice(["missing", "fill"]),
        default="missing",
        show_default=True,
        help="Leave out the chunks that a Zarr store lacks, or read them as its fill value.",
    ),
    declare_option,
    storage_option,
)

where_option = click.option(
    "--where", metavar="FILTER", help="Keep the rows that pass, as in 'qa_value >= 0.5'."
)

overwrite_option = click.option(
    "--overwrite",
    is_flag=True,
    help="Replace the output even if it is not an earlier one, or is among the data.",
)

progress_option = click.option(
    "--progress/--no-progress",
    default=None,
    help="Show a bar.  [default: for long work on a terminal]",
)

cluster_options = together(
    click.option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="N",
        help="Work in N processes on this machine, in place of this process's threads.",
    ),
    click.option(
        "--scheduler",
        metavar="ADDRESS",
        help="Use a running Dask cluster: its address, or its scheduler file.",
    ),
)


@contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator[None]:
    """The context in which work runs where `cluster_options` say."""
    if workers is None and scheduler is None:
        yield
        return
    from dsspline.engine.cluster import connect

    logging.getLogger("asyncio").addFilter(_is_not_of_a_cancelled_wait)
    with ExitStack() as stack:
        # Ctrl-C reaches every process of the terminal. Workers that start while it is ignored go
        # on ignoring it, and are then closed in order instead of each printing a traceback.
        with handling(signal.SIGINT, signal.SIG_IGN) if workers else nullcontext():
            stack.enter_context(connect(workers, scheduler))
        yield


def _is_not_of_a_cancelled_wait(record: logging.LogRecord) -> bool:
    """Dask's client leaves one such traceback for each result that an interruption abandons."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "AllExit")
