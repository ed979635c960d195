"""A fit, as its few named steps."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dsspline.core.criteria import Tuning
from dsspline.core.groups import Solving
from dsspline.core.selection.methods import parse_selection
from dsspline.core.survey import SAMPLE_SIZE, Survey, Surveying
from dsspline.core.terms.base import Formula
from dsspline.engine.passes import Engine
from dsspline.errors import InputError
from dsspline.io.request import Source
from dsspline.io.sources import open_source
from dsspline.model.model import Model
from dsspline.pipeline.advice import warn_of_empty_groups, warn_of_misfit, warn_of_searches
from dsspline.pipeline.bases import Fit, Job
from dsspline.pipeline.basis_choice import BasisChoice, choose_basis
from dsspline.pipeline.condensing import CondensedFit, check_condensable, warn_of_rough_cells
from dsspline.pipeline.coverage import measure_coverage
from dsspline.pipeline.estimating import LONG_SECONDS, Estimate
from dsspline.pipeline.knots import with_domains_of
from dsspline.pipeline.labels import group_labels
from dsspline.pipeline.memory import check_dense_memory
from dsspline.pipeline.oddities import check_extremes
from dsspline.pipeline.options import Options
from dsspline.pipeline.reading import audit
from dsspline.pipeline.register import CODEC
from dsspline.pipeline.specification import (
    Predictors,
    choose_formula,
    describe_predictors,
    request_for,
)
from dsspline.pipeline.state import Provenance, Specification, State
from dsspline.pipeline.summing import resist_outliers
from dsspline.storage.checkpoint import Checkpoint
from dsspline.version import __version__


def fit(data: Any, y: str, x: Predictors = None, **options: Any) -> Model:
    """Fit a smoothing spline, in three passes over the data, wherever Dask would run them.

    Each value of the response is one row. Rows with missing or impossible values are left out and
    counted in `Model.dropped`. Every option after `x` is a keyword.

    Parameters
    ----------
    data : Dataset, DataFrame, mapping, path, glob, list of paths or Granules
        In memory or chunked. Variables broadcast by dimension name.
    y : str
        The response: a variable's name or group path.
    x : formula or names, optional
        The predictors. A formula joins the `dsspline.terms`, as in
        ``"sphere(lon, lat) + random(orbit)"``. One name gives ``cubic``, a longitude and a latitude
        give ``sphere``, and other names give all main effects and two-way interactions. By default
        the longitude and latitude of `y`, else its dimension coordinates.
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
    weights, sigma : str, optional
        The name of a variable of weights, or of one of standard deviations, which give the weights
        1/sigma². Give at most one of the two. By default all rows weigh the same.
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
        Fit on a mesh of this spacing in place of knots: a length such as ``"50km"`` on the globe,
        or a number on a plane. It is short for the term `dsspline.terms.mesh`.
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
    settings = Options.of(options)
    source = open_source(data)
    specification = _specify(source, y, x, settings)
    tuning, choice = settings.tuning(specification.formula), choose_basis(specification, settings)
    request, surveying = specification.request, _surveying(specification, settings, choice.n_knots)
    with Engine(settings.progress, _checkpoint(specification, settings, tuning, choice)) as engine:
        cost = _cost(engine, source, specification, settings, choice.n_knots)
        if settings.method == "exact" and cost.seconds > LONG_SECONDS:
            engine.announce(str(cost))
        survey, reading = audit(engine, source, request, surveying, "surveying")
        check_extremes(specification, survey)
        job = Job(reading, survey, _resolve(specification.formula, survey), tuning, settings)
        state = _state(job, specification, choice.fit(job), choice.description)
        if settings.robust:
            state = _make_robust(job, state)
    warn_of_empty_groups(state)
    warn_of_searches(state)
    warn_of_misfit(state, survey)
    warn_of_rough_cells(state.report)
    return Model(state)


def estimate(data: Any, y: str, x: Predictors = None, **options: Any) -> str:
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
    settings = Options.of(options)
    source = open_source(data)
    specification = _specify(source, y, x, settings)
    settings.tuning(specification.formula)
    choice = choose_basis(specification, settings)
    with Engine(progress=False) as engine:
        return str(_cost(engine, source, specification, settings, choice.n_knots))


def _checkpoint(
    specification: Specification, options: Options, tuning: Tuning, choice: BasisChoice
) -> Checkpoint | None:
    if options.checkpoint is None:
        return None
    settings = vars(specification.request) | vars(tuning)
    settings |= {"formula": specification.formula, "seed": int(options.seed)}
    settings |= {"robust": bool(options.robust) or None, "method": options.method}
    if choice.description != "mesh":
        settings["selection"] = parse_selection(options.selection)
        settings["knots"] = getattr(choice, "knots", choice.n_knots or options.knots)
        if isinstance(options.knots, str):
            settings["max_knots"] = int(options.max_knots)
    return Checkpoint(options.checkpoint, settings, CODEC)


def _cost(
    engine: Engine, source: Source, specification: Specification, options: Options, n_knots: int
) -> Estimate:
    formula, request = specification.formula, specification.request
    blocks = source.blocks(request)
    resources = engine.resources(blocks)
    check_dense_memory(n_knots, resources)
    return Estimate(formula, request, options, tuple(blocks.sizes), n_knots, resources)


def _specify(source: Source, y: str, x: Predictors, options: Options) -> Specification:
    reading = {name: getattr(options, name) for name in ("weights", "sigma", "where", "by")}
    request_for(Formula(()), y, **reading)  # Checks the names' types before any is looked up.
    response = source.variable(y)
    formula = with_domains_of(options.knots, choose_formula(source, y, x, options.resolution))
    if y in formula.variables:
        raise InputError(f"{y!r} is both the response and a predictor. Leave it out of x.")
    if options.method == "condensed":
        check_condensable(formula, options.robust)
    return Specification(
        formula,
        request_for(formula, y, **reading),
        response,
        describe_predictors(source, formula, y),
        None if options.by is None else source.group_variable(options.by),
    )


def _surveying(specification: Specification, options: Options, n_knots: int) -> Surveying:
    return Surveying(specification.formula, options.seed, max(SAMPLE_SIZE, n_knots))


def _resolve(formula: Formula, survey: Survey) -> Formula:
    if len(survey.positions.hashes) == 1:
        names = ", ".join(Formula((formula.knot_terms,)).variables)
        raise InputError(
            f"All {survey.n_obs:,} usable rows are at one position in {names}, so there is "
            "nothing to smooth over. Check the predictors, or add data from other positions."
        )
    terms = formula.fixed.terms
    return formula.replace_terms({term: term.resolve(survey.extents[term.label]) for term in terms})


def _state(job: Job, specification: Specification, fitted: Fit, selection: str) -> State:
    (smoother, solved), review = fitted, job.reading.review
    provenance = Provenance(
        sources=(review.source.description,),
        n_obs=job.reading.n_obs,
        dropped=review.dropped,
        ledger=review.ledger,
        selection=selection,
        seed=job.options.seed,
        version=__version__,
    )
    coverage = measure_coverage(job.formula, job.survey, smoother.knots)
    specification = replace(specification, formula=job.formula)
    condensation = solved.condensation if isinstance(solved, CondensedFit) else None
    state = State(specification, coverage, provenance, smoother, job.tuning, (), None, condensation)
    return state.with_groups(solved, group_labels(job.reading, specification, job.survey, []))


def _make_robust(job: Job, state: State) -> State:
    solving = Solving(state.smoother, state.tuning)
    solved, robustness = resist_outliers(job.reading, solving, state.solved, state.coverage.probe)
    labels = [group.label for group in state.groups]
    return replace(state, robustness=robustness).with_groups(solved, labels)
