"""A fit, as its few named steps."""

from __future__ import annotations

from typing import Any, NamedTuple

from dsspline.bases.protocol import Basis, Estimate, Fit, Surveyed, Workload
from dsspline.bases.register import CODEC, basis_for
from dsspline.core.criteria import Tuning
from dsspline.core.survey import SAMPLE_SIZE, Surveying
from dsspline.engine.passes import Engine
from dsspline.engine.reading import audit
from dsspline.io.request import Source
from dsspline.io.sensors.census import Census, SurveyingSensors
from dsspline.io.sources import open_source
from dsspline.model.model import Model
from dsspline.options import Options
from dsspline.pipeline.advice import (
    warn_of_empty_groups,
    warn_of_misfit,
    warn_of_searches,
)
from dsspline.pipeline.blending.calibrating import fit_sensors
from dsspline.pipeline.blending.matching import matched, with_response
from dsspline.pipeline.blending.results import warn_of_loose_biases
from dsspline.pipeline.coverage import group_labels, measure_coverage
from dsspline.pipeline.oddities import check_extremes
from dsspline.pipeline.reweighting import resist_outliers
from dsspline.pipeline.specification import (
    Predictors,
    resolved,
    specify,
)
from dsspline.storage.checkpoint import Checkpoint
from dsspline.storage.state import Provenance, Specification, State
from dsspline.version import __version__


def fit(data: Any, y: str | None = None, x: Predictors = None, **options: Any) -> Model:
    """Fit a smoothing spline, in a few passes over the data, wherever Dask would run them.

    Each value of the response is one row. Rows with missing or impossible values are left out and
    counted in `Model.dropped`. Every option after `x` is a keyword.

    Parameters
    ----------
    data : Dataset, DataFrame, mapping, open file, path, glob, Granules, or a list of one kind
        In memory or chunked. Variables broadcast by dimension name. Several `Sensor` are blended
        on the scale of the first, in a few more passes that find their biases and their noise.
    y : str
        The response: a variable's name or group path, a pattern of groups such as
        ``"BEAM*/cover"``, or an expression such as ``"sst - bias"``. It may be left out if every
        sensor has its own.
    x : formula or names, optional
        The predictors. A formula joins the `dsspline.terms`, as in
        ``"sphere(lon, lat) + random(orbit)"``. One name gives ``cubic``, a longitude and a latitude
        give ``sphere``, and other names give all main effects and two-way interactions. By default
        the longitude and latitude of `y`, else its dimension coordinates. A term's variables may be
        expressions, as in ``"cubic(log(depth))"``.
    name : str, optional
        What results call the response. By default its own name, or its expression in words.
    transform : {"log", "sqrt", "logit"}, optional
        Fit on this scale, so that results stay above 0, or between 0 and 1. They come back in the
        data's units: the median, with its 95% band as ``<y>_lower`` and ``<y>_upper``. `sigma` is
        on the fitted scale. A row outside the transform's domain is an error.
    background : DataArray, Dataset or path, optional
        A first guess on a grid, such as a climatology or a forecast, in the response's units. It
        may have dates, or the dimension ``month`` or ``dayofyear``. The spline is fitted to the
        departures from it, and results add it back. The model stores it.
    mask : {"sea", "land"}, DataArray or polygons, optional
        Where the field exists: a boolean DataArray is true there, and polygons are GeoJSON or have
        ``__geo_interface__``. Rows outside it are left out and counted, and maps are missing
        there. On a mesh its edge is a barrier, across which nothing is smoothed.
    knots : int, "auto", mapping, DataFrame or Dataset, optional
        The knots are the positions on which the spline's basis functions are centred. Give how
        many, or the points themselves. By default ⌈20 n^(2/9)⌉ for n rows, and never more than the
        distinct positions. ``"auto"`` multiplies their number by 1.6, at two passes a step, until
        a step improves the criterion by less than 2 on the scale of a deviance.
    max_knots : int, default 2000
        The most knots that ``knots="auto"`` may use.
    selection : str or object, default "sbs"
        How the knots are picked: ``"sbs"`` spreads them evenly, ``"abs"`` spreads them over the
        values of the response, and ``"uniform"`` draws them at random. The name of a design, such
        as ``"sobol"``, and the objects of `dsspline.selection` work too.
    smoothing : "gcv", "reml", GCV or float, optional
        The smoothing parameter λ, or the criterion that chooses it. By default generalised
        cross-validation, or restricted maximum likelihood if there is a ``random`` term or a mesh.
    theta : mapping, optional
        The weights of the penalised pieces, named as in `Model.theta`. By default chosen with λ.
        With `time_step`, any of the standard deviations ``lasting``, ``decaying`` and ``new``, the
        time scale ``days``, and the shapes.
    weights, sigma : str, optional
        A variable or an expression of weights, or one of standard deviations, which give the
        weights 1/sigma². Give at most one of the two. By default all rows weigh the same.
    where : str, optional
        A filter that keeps the rows which pass, such as ``"qa >= 0.75 and (flags & 1) == 0"``.
    by : str, optional
        Make one fit for each value of a variable, a dimension or a file attribute, or for each
        period, as in ``"time.1D"``. The fits share their knots.
    method : {"exact", "condensed"}, default "exact"
        Condensing first reduces the rows to small cells, in two passes whose cost does not grow
        with the knots. It takes up to three continuous dimensions, and no mesh or `robust`.
    robust : bool, default False
        Give outliers no weight, in a few more passes.
    resolution : str or float, optional
        Fit on a mesh in place of knots. ``"auto"`` chooses its spacing from the rows, in one more
        pass, and gives the best map. Otherwise give a length such as ``"50km"`` on the globe, or a
        number on a plane. It is short for the term `dsspline.terms.mesh`.
    time_step : str, optional
        Make a map for each period, such as ``"1D"``, ``"6h"`` or ``"1MS"``, which borrows from the
        periods around it. The maps lie on a mesh, by default of ``resolution="auto"``. The time is
        the data's own, or the third name in `x`. The term `dsspline.terms.mesh` does the same.
    max_nodes : int, optional
        About the most nodes that ``resolution="auto"`` may use, for each group of `by`. By default
        4,000,000, or 300,000 for each map of `time_step`.
    local : bool, optional
        Whether a mesh's λ, tension and noise vary from place to place. By default they do with
        ``resolution="auto"``, unless `smoothing` or `theta` is given.
    checkpoint : path, optional
        A folder in which to store progress, so that the same call resumes after the job is killed.
    seed : int, default 0
        For the samples and the random designs.
    progress : bool, optional
        Whether to show a bar. By default one appears for long work, in a terminal or a notebook.

    Returns
    -------
    Model

    Examples
    --------
    >>> import numpy as np, dsspline
    >>> lon, lat = np.random.default_rng(0).uniform([-180, -90], [180, 90], (2000, 2)).T
    >>> t = 300 - lat**2 / 200 + np.random.default_rng(1).normal(0, 2, 2000)
    >>> model = dsspline.fit({"lon": lon, "lat": lat, "t": t}, "t")
    >>> model.formula, model.n_obs, model.n_knots
    ('sphere(lon, lat)', 2000, 109)
    """
    call = _specify(data, y, x, options)
    with Engine(call.options.progress, _checkpoint(call)) as engine:
        surveyed, censuses = _survey(call, engine)
        if censuses:
            basis, surveyed, fitted = fit_sensors(call.basis, surveyed, censuses, call.options)
        else:
            basis, surveyed = call.basis.settled(surveyed)
            plan = basis.plan(surveyed)
            sums = basis.accumulate(surveyed, plan)
            fitted = basis.solve(surveyed, sums)
        state = engine.kept(_state(call._replace(basis=basis), surveyed, fitted))
    warn_of_empty_groups(state)
    warn_of_searches(state)
    warn_of_misfit(state, surveyed.survey)
    warn_of_loose_biases(state)
    return Model(state)


def estimate(data: Any, y: str | None = None, x: Predictors = None, **options: Any) -> str:
    """The time and memory that `fit` would need with these arguments. No rows are read.

    The arguments are checked as `fit` checks them. Times are for the cores of docs/performance.md
    and a quick disk.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.linspace(0, 1, 1000)
    >>> estimate({"x": x, "y": x**2}, "y", "x", knots=20)
    'Exact fit of up to 1,000 rows with 20 knots on 1 thread: about 1 s, ...'
    """
    call = _specify(data, y, x, options)
    with Engine(progress=False) as engine:
        return _estimate(call, engine).text


class _Call(NamedTuple):
    """The arguments of a fit, checked against the data's metadata."""

    source: Source
    specification: Specification
    options: Options
    basis: Basis
    tuning: Tuning


def _specify(data: Any, y: str | None, x: Predictors, keywords: dict[str, Any]) -> _Call:
    options = Options.of(keywords)
    source, y = with_response(open_source(data, y), y, options)
    source, specification = matched(source, specify(source, y, x, options))
    basis = basis_for(specification, options)
    theta = None if options.theta is None else {k: float(v) for k, v in options.theta.items()}
    tuning = Tuning.parse(options.smoothing, basis.default_criterion(specification.formula), theta)
    return _Call(source, specification, options, basis, tuning)


def _checkpoint(call: _Call) -> Checkpoint | None:
    options, specification = call.options, call.specification
    if options.checkpoint is None:
        return None
    settings = vars(specification.request) | vars(call.tuning) | call.basis.settings
    settings |= {"formula": specification.formula, "seed": int(options.seed)}
    settings |= {"background": specification.background, "sensors": specification.sensors or None}
    settings |= {"decoding": specification.corrected or None}
    return Checkpoint(
        options.checkpoint, settings | {"robust": bool(options.robust) or None}, CODEC
    )


def _estimate(call: _Call, engine: Engine) -> Estimate:
    blocks = call.source.blocks(call.specification.request)
    sizes, resources = tuple(blocks.sizes), engine.resources(blocks)
    return call.basis.estimate(Workload(call.specification, call.options, sizes, resources))


def _survey(call: _Call, engine: Engine) -> tuple[Surveyed, list[Census]]:
    """The first pass, with a census of each of any sensors."""
    if (cost := _estimate(call, engine)).is_worth_telling:
        engine.announce(cost.text)
    specification, size = call.specification, max(SAMPLE_SIZE, call.basis.least_sample)
    surveying = Surveying(specification.formula, call.options.seed, size)
    work: Any = SurveyingSensors(surveying) if specification.sensors else surveying
    found, reading = audit(
        engine, call.source, specification.request, work, "surveying", specification.background
    )
    survey, censuses = found if specification.sensors else (found, {})
    check_extremes(specification, survey)
    surveyed = Surveyed(reading, survey, resolved(specification, survey), call.tuning)
    return surveyed, [censuses[place] for place in sorted(censuses)]


def _state(call: _Call, surveyed: Surveyed, fitted: Fit) -> State:
    """The model of a solved basis, after the further passes of ``robust=True``."""
    (smoother, solved, report), review = fitted, surveyed.reading.review
    provenance = Provenance(
        sources=(review.source.description,),
        n_obs=surveyed.reading.n_obs,
        dropped=review.dropped,
        ledger=review.ledger,
        selection=call.basis.origin,
        seed=call.options.seed,
        version=__version__,
    )
    coverage = measure_coverage(surveyed, call.basis.knots_among_rows(smoother))
    robustness = None
    if call.options.robust:
        solved, robustness = resist_outliers(call.basis, surveyed, fitted, coverage.probe)
    parts = surveyed.specification, coverage, provenance, smoother, call.tuning
    return State(*parts, (), robustness, report).with_groups(solved, group_labels(surveyed))
