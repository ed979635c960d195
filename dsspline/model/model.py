"""The fitted model."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from dsspline.bases.register import CODEC, basis_of
from dsspline.errors import StorageError
from dsspline.model import averaging, gradients, gridding, prediction, summary, updating, validation
from dsspline.model.labelling import coordinate, per_group, random_effects
from dsspline.pipeline.specification import domains_text
from dsspline.storage.models import Saving, place_of, read_model, write_model
from dsspline.storage.packets import in_memory
from dsspline.storage.protection import Sources
from dsspline.storage.state import State
from dsspline.wording import spelt_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """A fitted smoothing spline, as `dsspline.fit` and `dsspline.load` return it. Immutable.

    In the names of results, ``<y>`` stands for the name of the response.

    With ``by=``, `smoothing`, `effective_dof`, `sigma2`, `score` and the values of `theta` are
    DataArrays along the groups' dimension, and every result gains that dimension.

    To keep a model, use `save`, whose files open in every later release. A pickle of a model is
    only for the same version of dsspline.

    Examples
    --------
    >>> import numpy as np, dsspline
    >>> x = np.linspace(0, 1, 200)
    >>> y = np.sin(6 * x) + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> model = dsspline.fit({"x": x, "y": y}, "y", "x", knots=20)
    >>> model.predict({"x": [0.25]}).y.round(1).item()
    1.0
    >>> dict(model.grid(0.1).sizes)
    {'x': 10}
    >>> model.mean((0, 0.5)).y.round(1).item()
    0.7
    >>> model.sample({"x": [0.2, 0.3]}, 100).y.shape
    (100, 2)
    >>> model.validate({"x": x, "y": y}).rmse.round(1).item()
    0.1
    >>> round(model.refit(smoothing=1e6).effective_dof)
    2
    """

    __slots__ = ("_inherited", "_origins", "_places", "_state")

    def __init__(self, state: State) -> None:
        self._state = state
        # Where this model has been stored, and where those from which it was made had been.
        self._places: set[str] = set()
        self._origins: frozenset[str] = frozenset()
        # What those models held. An update may have taken some of it out on purpose.
        self._inherited: frozenset[str] = frozenset()

    def _successor(self, state: State) -> Model:
        model = Model(state)
        model._origins = self._origins | self._places
        model._inherited = self._known_contents
        return model

    @property
    def _known_contents(self) -> frozenset[str]:
        return self._inherited | {
            own.content for own in self._state.provenance.ledger if own.n_used
        }

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        # The scratch folder of a large model's tiles would not outlast it.
        state = replace(self._state, groups=in_memory(self._state.groups))
        return None, {name: getattr(self, name) for name in self.__slots__} | {"_state": state}

    def __repr__(self) -> str:
        return spelt_for(sys.stdout, summary.as_text(self._state))

    def _repr_html_(self) -> str:
        return summary.as_html(self._state)

    def _each(self, field: str) -> Any:
        values = [getattr(group.solution, field, math.nan) for group in self._state.groups]
        return per_group(self._state, values)

    @property
    def formula(self) -> str:
        """The formula, with the options that came from the data filled in."""
        return str(self._state.specification.formula)

    @property
    def n_obs(self) -> int:
        """The rows used, in all groups."""
        return self._state.provenance.n_obs

    @property
    def dropped(self) -> dict[str, int]:
        """The rows left out, by reason. With `n_obs` they add up to the rows read."""
        return dict(self._state.provenance.dropped)

    @property
    def ledger(self) -> pd.DataFrame:
        """One row for each file that was read, with what became of it."""
        records = pd.DataFrame([asdict(record) for record in self._state.provenance.ledger])
        unused = ["files", "stamps", *["sensor"] * (not self._state.specification.sensors)]
        unused += ["declared"] * (
            "declared" in records and not any(map(bool, records.declared.dropna()))
        )
        return records.drop(columns=unused, errors="ignore")

    @property
    def sensors(self) -> pd.DataFrame:
        """For each `dsspline.Sensor`, by name, its rows, its bias and its noise.

        The columns are ``n_obs``, ``bias``, ``bias_se``, ``noise_sd``, the ``share`` of its rows
        that thinning leaves, and the ``bias_min`` and ``bias_max`` of a smooth bias.
        """
        return summary.sensor_table(self._state)

    @property
    def n_knots(self) -> int:
        """The number of knots, or of a mesh's nodes."""
        return self._state.smoother.n_knots

    @property
    def knots(self) -> xr.Dataset:
        """The knots along the dimension ``knot``. As ``knots=`` they give a fit the same basis."""
        specification = self._state.specification
        variables = {}
        for name, values in self._state.smoother.knots.items():
            variable = specification.predictors[name]
            variables[variable.short_name] = coordinate(variable, "knot", values.copy())
        return xr.Dataset(
            variables, attrs={"dsspline_domains": domains_text(specification.formula)}
        )

    @property
    def smoothing(self) -> Any:
        """The smoothing parameter λ. A larger one gives a smoother surface.

        The surface η minimises (1/n) Σ w (y − η)² + λ J(η), where the roughness J is measured in
        the predictors' own units.
        """
        return self._each("smoothing")

    @property
    def theta(self) -> dict[str, Any]:
        """The weight of each penalised piece, by name; for a mesh, its tension.

        For maps through time, the sizes of the parts, their time scale in days and their shapes.
        """
        state = self._state
        thetas = [getattr(group.solution, "theta", {}) for group in state.groups]
        names = dict.fromkeys(name for theta in thetas for name in theta)
        return {name: per_group(state, [t.get(name, math.nan) for t in thetas]) for name in names}

    @property
    def effective_dof(self) -> Any:
        """The effective degrees of freedom, or how many parameters the fit in effect uses.

        It is the trace of the hat matrix, which maps the observations to their fitted values, and
        it includes the random effects.
        """
        return self._each("effective_dof")

    @property
    def sigma2(self) -> Any:
        """The variance of an observation of weight 1, which is RSS / (n − effective_dof).

        Where the noise varies from place to place it is the mean; see `predict`.
        """
        return self._each("sigma2")

    @property
    def score(self) -> Any:
        """The GCV score, or the negative restricted log-likelihood. Lower is better."""
        return self._each("score")

    @property
    def random_effects(self) -> dict[str, xr.DataArray]:
        """For each `random` term, by its variable, the predicted offset of every level."""
        return random_effects(self._state)

    @property
    def robust_passes(self) -> int:
        """The passes of sums that ``robust=True`` took; 0 for a least-squares fit."""
        return 0 if self._state.robustness is None else self._state.robustness.passes

    @property
    def approximation_error(self) -> float:
        """How far a condensed fit is from the exact one, in standard errors (RMS over the data).

        It is estimated from a second fit on cells twice as wide, and is 0 for an exact fit.
        """
        return basis_of(self._state).approximation_error(self._state)

    def predict(
        self,
        points: Any,
        se: bool = True,
        *,
        terms: prediction.Terms = None,
        noise: bool = False,
        match: bool = False,
    ) -> xr.Dataset:
        """The surface at some points, in the order asked; lazy when the points are.

        Parameters
        ----------
        points : mapping, Dataset or DataFrame
            A value of each predictor. DataArrays broadcast by dimension name. A point with a
            missing value, or off the globe, gives missing values. The x and y of a projection
            can stand for longitude and latitude, and those for the x and y of a projected model.
        se : bool
            Add ``<y>_se``: the standard error of the surface, not of a new observation.
        terms : str, list of str or "all", optional
            Give components instead of their sum: ``"cubic(a)"``, ``"cubic(a):cubic(b)"``,
            ``"intercept"``, or ``"background"``. A list, or ``"all"``, adds the dimension ``term``.
        noise : bool
            Add ``<y>_noise``: the standard deviation about the surface, at each point, of a new row
            of weight 1. The root of the sum of its square and that of ``<y>_se`` is the standard
            deviation of a prediction of that row. The offsets of `random` terms are in neither.
        match : bool
            For a model of ``by=``, give each point the fit of its own group alone. The points then
            need that label or time too. One whose group has no fit gives missing values.

        Returns
        -------
        Dataset
            ``<y>`` and ``<y>_se``. With ``by=`` it holds every group at every point, unless
            `match` is given. With ``time_step=``, each point has the value
            of the map whose step holds its time. With ``transform=``, ``<y>`` is the median, and
            ``<y>_lower`` and ``<y>_upper`` are its 95% band; `terms` stay on the fitted scale.
        """
        return prediction.predict(self._state, points, se, terms, noise, match)

    def grid(
        self,
        step: float | str | Mapping[str, float | str] | None = None,
        region: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        se: bool = True,
        progress: bool | None = None,
        time: Any = None,
        mask: Any = None,
        max_distance: float | str | None = None,
        crs: Any = None,
        like: Any = None,
    ) -> xr.Dataset:
        """A lazy, CF-compliant map of the surface at the centres of regular cells.

        Parameters
        ----------
        step : number, or mapping of predictors to steps, optional
            In the predictors' units: degrees on the globe, days or a duration for times. On
            the globe it may also be a distance along a meridian, such as ``"50km"``. By
            default a round number near a mesh's spacing, or one that shows all that knots can.
        region : tuple, "global", mapping or polygons, optional
            ``(west, east, south, north)``, or a mapping of predictors to ranges. It runs eastward,
            so ``(160, -160, -20, 20)`` crosses the dateline, and that map's longitudes run to 200.
            By default the globe if the data span over 180° of longitude and 45° of latitude, and
            else the box around the data, with its edges on multiples of the step. Polygons give the
            box around them, with missing values outside them.
        at : mapping, optional
            A value, or a list of values, for each predictor that is not an axis of the map.
        data : optional
            Observations, read at once in two passes, that add ``<y>_count``, ``<y>_binned`` and
            ``<y>_distance`` (to the nearest row; km on the globe).
        se, progress
            As for `predict` and `dsspline.fit`.
        time : date, or pair of dates, optional
            For a model with ``time_step=``, the first and last maps to give. Text stands for all
            that it names, so ``"2020-01"`` is a month. By default all from the first row to the
            last. Each map is labelled with the start of its step, and has bounds.
        mask : "sea", "land", boolean DataArray, polygons or path, optional
            Cells outside it are missing, as are those outside any mask of the fit.
        max_distance : number or str, optional
            Blank the cells that are further than this from every row of their step and group: km or
            text such as ``"200km"``, or the predictors' units on a plane. It is exact with `data`.
            Without, a mesh knows it to within its spacing, and a fit on knots cannot tell.
        crs : optional
            A projection to map onto: anything that ``pyproj.CRS`` takes, such as ``"EPSG:3413"``,
            or the attributes of a CF grid mapping. The map then has the dimensions ``y`` and ``x``,
            with ``lon``, ``lat`` and the grid mapping ``crs`` as coordinates. `step` is in the
            projection's units, or such as ``"25km"``. `region` is in degrees, or is
            ``{"x": (low, high), "y": (low, high)}``. Cells off the Earth are missing.
        like : Dataset, DataArray or path, optional
            A grid to map onto, in place of `step`, `region` and `crs`. It may be in degrees,
            projected, rotated or curvilinear, and the map has its very coordinates. A path is that
            of a netCDF, Zarr or GeoTIFF file.

        Returns
        -------
        Dataset
            ``<y>`` and ``<y>_se``. Write it with ``.ss.write(path)``.
        """
        return gridding.grid(
            self._state, step, region, at, data, se, progress, time, mask, max_distance, crs, like
        )

    def mean(
        self,
        region: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        time: Any = None,
        mask: Any = None,
    ) -> xr.Dataset:
        """The area-weighted mean of the surface, ``<y>``, and its standard error, ``<y>_se``.

        `region`, `at` and `mask` are as for `grid`. The region may also be a DataArray of
        booleans or fractions, with the predictors as its coordinates. No data are read.

        A model with ``time_step=`` gives a series, with a mean for each step. With `time`, which
        is as for `grid`, it gives one mean over that span, whose error allows for the correlation
        between the steps.

        With ``transform=`` it is the mean of the quantity itself, which for a skewed one lies above
        the mean of the map's medians.
        """
        return averaging.mean(self._state, region, at, time, mask)

    def gradient(self, points: Any, se: bool = True) -> xr.Dataset:
        """The slopes of the surface at some points, in the data's units; lazy when the points are.

        On a mesh a slope is averaged over two spacings, so that it does not show the triangles.

        Parameters
        ----------
        points : mapping, Dataset or DataFrame
            As for `predict`. A map from `grid` gives a lazy map, which is missing where that is.
        se : bool
            Add each slope's standard error, as ``..._se``. On a mesh these come from seeded draws,
            are good to about 5%, and can take longer than the fit did.

        Returns
        -------
        Dataset
            On the globe, ``<y>_slope_east`` and ``<y>_slope_north`` per km, and their magnitude
            ``<y>_slope``. Any other continuous predictor gives ``<y>_slope_<x>``, which is per day
            for a time.
        """
        return gradients.gradient(self._state, points, se)

    def sample(self, points: Any, n: int = 1, *, seed: int | None = 0) -> xr.Dataset:
        """`n` joint posterior draws of the surface at the points, along the dimension ``draw``.

        Each draw is a surface that the data leave plausible, so the spread of a statistic over the
        draws is its standard error. `points` is as for `predict`. No data are read.
        """
        return prediction.draw(self._state, points, n, seed)

    def validate(
        self,
        data: Any,
        leave_out: str | float | None = "rows",
        *,
        folds: int = 5,
        seed: int = 0,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Cross-validate on this model's knots, choosing λ again without each fold. Three passes.

        Parameters
        ----------
        data
            Usually the data of the fit. To score against stations, give them as a
            `dsspline.Sensor` with a name that the model lacks, and ``leave_out=None``.
        leave_out : "rows", "blocks", a block's side, a label, or None
            What is withheld together. A side is a number in the predictors' units, or such as
            ``"500km"``. A label is anything that `random` takes, such as ``"granule"`` or
            ``"orbit"``. None scores the model as it is, on data that it has not seen. A model
            with ``time_step=`` also takes ``"days"`` and ``"steps"``, and its blocks hide a place
            for one step, as a cloud does.
        folds : int
            Into how many parts the withheld units are dealt, from 2 to 100.
        seed, progress
            As for `dsspline.fit`.

        Returns
        -------
        Dataset
            ``rmse``, ``mae``, ``bias``, ``coverage`` (of 95% prediction intervals) and ``n_obs``.
        """
        return validation.validate(self._state, data, leave_out, folds, seed, progress)

    def plot(
        self,
        *,
        region: Any = None,
        at: Mapping[str, Any] | None = None,
        group: Any = None,
        mask: Any = None,
        data: Any = None,
    ) -> Figure:
        """Draw the fit, its standard error and the knots; for several terms, each with its band.

        Maps show the coast, and are hatched where they are extrapolation. `data` adds a panel of
        the observations, which are read in one pass.

        `region` and `mask` are as for `grid`. With `at`, the whole surface is drawn, one slice for
        each value. `group` is a label of ``by=``, by default the first that has a fit.
        A model with ``time_step=`` shows one step, such as ``at={"time": "2020-01-31"}``, or the
        series at a place with its band, such as ``at={"lon": 5, "lat": 40}``.
        It needs matplotlib, from the extra ``plot``.
        """
        from dsspline.model.plotting import plot

        return plot(self._state, region, at, group, mask, data)

    def refit(self, smoothing: Any = None) -> Model:
        """The model for another `smoothing`, from the stored sums. No data are read.

        `smoothing` is a value of λ or a criterion, as for `dsspline.fit`. A local mesh stays local
        only under REML: any other `smoothing` holds for the whole map.
        """
        return self._successor(updating.refit(self._state, smoothing))

    def update(
        self,
        data: Any,
        *,
        progress: bool | None = None,
        background: Any = None,
        on_change: str = "error",
    ) -> Model:
        """The model with the granules that its ledger lacks: the same knots, λ chosen again.

        `data` is anything that `dsspline.fit` takes, and may list the files that the model already
        holds. New rows are read twice, with the options of the fit. Repeating an update changes
        nothing. A model of several sensors takes a list of some or all of them.

        A reprocessed granule is an error, unless `on_change` is ``"refit"``. Then the rows of
        reprocessed and withdrawn files are taken out, by reading again the periods that they touch,
        or all the data if the model has none; see `dsspline.Granules` for what counts as withdrawn.
        A regional mesh is extended to rows beyond it, and every map is then solved again.

        A mesh in tiles solves only the tiles that the new rows affect, and then keeps its λ and
        tension, unless the rows touch every tile or have doubled. `refit` chooses them again.
        Maps through time likewise keep their parts and fixed effects, and solve only the steps near
        the new rows.

        `background` adds later dates to that of the fit. The fields that rows have used stay.
        """
        return self._successor(updating.update(self._state, data, progress, background, on_change))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        storage_options: Mapping[str, Any] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write one file, or one object at a URL. An earlier copy stays until it is complete.

        Without `overwrite`, only an earlier model is replaced. A model from `update` or `refit`
        does not replace the file that it came from if that has since gained other rows.
        `storage_options` go to fsspec. The file opens in every later release.
        """
        ledger, place = self._state.provenance.ledger, place_of(path)
        contents = self._known_contents if place in self._origins and not overwrite else None
        saving = Saving(overwrite, Sources.of(ledger), contents)
        write_model(self._state, path, storage_options, saving)
        self._places.add(place)


def load(
    path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> Model:
    """Read a model that `Model.save` wrote. A damaged file is refused, and no code in it runs.

    The tiles of a large mesh are read as they are used, also by the workers, who must see the file.
    """
    state = read_model(path, storage_options, CODEC)
    if not isinstance(state, State):
        raise StorageError(f"{os.path.basename(path)} holds no model. Give a file from Model.save.")
    model = Model(state)
    model._places.add(place_of(path))
    return model
