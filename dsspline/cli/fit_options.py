"""The flags of ``dsspline fit``, and the keywords of `dsspline.fit` that they stand for."""

from __future__ import annotations

import os
from typing import Any

import click

from dsspline.cli.files import MAP_SUFFIXES, load_model, suffix_of
from dsspline.cli.options import number_or_text, progress_option, together, where_option

# No flag has a default of its own: one that is not given is not passed on.
fit_options = together(
    where_option,
    click.option("--weights", metavar="NAME", help="A variable of weights."),
    click.option("--sigma", metavar="NAME", help="A variable of standard deviations."),
    click.option("--by", metavar="NAME", help="One fit for each value or period, as in time.1D."),
    click.option(
        "--knots",
        metavar="N|auto|FILE",
        help="How many; 'auto' to add knots while the fit improves; or a table of points, or a "
        "model whose knots to use.  [default: 20 n^(2/9)]",
    ),
    click.option("--max-knots", type=int, metavar="N", help="The budget of --knots auto."),
    click.option(
        "--selection",
        type=click.Choice(["sbs", "abs", "uniform"]),
        help="Pick knots to fill space, adaptively by response, or at random.  [default: sbs]",
    ),
    click.option(
        "--design", metavar="NAME", help="For sbs: farthest, sobol, halton, lhs, centred or maxpro."
    ),
    click.option("--transform", metavar="NAME", help="For sbs: none, ranks, sliced or pursuit."),
    click.option("--slices", type=int, metavar="N", help="For abs: the slices of the response."),
    click.option(
        "--resolution",
        metavar="SPACING",
        help="Fit a mesh of this spacing: 50km or 0.5deg on the globe, a bare number on a plane.",
    ),
    click.option(
        "--smoothing",
        metavar="gcv|reml|LAMBDA",
        help="The smoothing parameter or its criterion.  [default: gcv; reml with random or mesh]",
    ),
    click.option("--alpha", type=float, help="Use GCV with this factor; 1.4 smooths more than 1."),
    click.option(
        "--theta",
        multiple=True,
        metavar="PIECE=NUMBER",
        help="The weight of a penalised piece, named as by 'info --json'. Repeatable.",
    ),
    click.option(
        "--method",
        type=click.Choice(["exact", "condensed"]),
        help="Condensing first reduces the rows to small cells.  [default: exact]",
    ),
    click.option("--robust", is_flag=True, default=None, help="Give outliers no weight."),
    click.option(
        "--checkpoint",
        metavar="FOLDER",
        help="Store progress here, so that the same command resumes after a kill.",
    ),
    click.option("--seed", type=int, help="For samples and random designs.  [default: 0]"),
    progress_option,
)


def fit_keywords(flags: dict[str, Any], storage_options: Any) -> dict[str, Any]:
    """The keywords of `dsspline.fit` for the values of `fit_options`."""
    given = {name: value for name, value in flags.items() if value not in (None, ())}
    details = {name: given.pop(name) for name in given.keys() & {"design", "transform", "slices"}}
    if details:
        given["selection"] = _selection(given.get("selection"), details)
    for name in given.keys() & {"resolution", "smoothing"}:
        given[name] = number_or_text(given[name])
    if "alpha" in given:
        given["smoothing"] = _gcv(given.pop("alpha"), given.get("smoothing", "gcv"))
    if "theta" in given:
        given["theta"] = dict(map(_piece_weight, given["theta"]))
    if "knots" in given:
        given["knots"] = _knots(given["knots"], storage_options)
    return given


def _selection(method: str | None, details: dict[str, Any]) -> Any:
    from dsspline.selection import Adaptive, SpaceFilling

    if method in (None, "sbs") and "slices" not in details:
        return SpaceFilling(**details)
    if method in (None, "abs") and list(details) == ["slices"]:
        return Adaptive(**details)
    raise click.UsageError("--design and --transform go with --selection sbs; --slices with abs.")


def _gcv(alpha: float, smoothing: Any) -> Any:
    from dsspline.core.criteria import GCV

    if str(smoothing).lower() != "gcv":
        raise click.UsageError(f"--alpha belongs to GCV. Leave out --smoothing {smoothing}.")
    return GCV(alpha=alpha)


def _piece_weight(item: str) -> tuple[str, float]:
    piece, _, text = item.rpartition("=")
    if not piece or isinstance(weight := number_or_text(text), str):
        raise click.BadParameter(f"{item!r} is not PIECE=NUMBER.", param_hint="--theta")
    return piece.strip(), weight


def _knots(text: str, storage_options: Any) -> Any:
    from dsspline.cli.points import open_arrays, read_whole_table

    if text == "auto" or not isinstance(number_or_text(text), str):
        return number_or_text(text)
    if "://" not in text and not os.path.exists(os.path.expanduser(text)):
        problem = f"{text!r} is not a number, 'auto', or a file that exists."
        raise click.BadParameter(problem, param_hint="--knots")
    if suffix_of(text) == ".ss":
        return load_model(text, storage_options).knots
    read = open_arrays if suffix_of(text) in MAP_SUFFIXES else read_whole_table
    return read(text, storage_options)
