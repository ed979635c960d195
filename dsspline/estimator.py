"""A scikit-learn regressor that calls `dsspline.fit`. It needs the extra ``sklearn``."""

from __future__ import annotations

from contextlib import suppress
from functools import reduce
from numbers import Integral
from operator import add
from typing import Any, Self

import numpy as np

from dsspline import terms
from dsspline.core.rows import Array
from dsspline.core.smoother import UnderdeterminedError
from dsspline.core.survey import hash_rows
from dsspline.errors import InputError, warn
from dsspline.fitting import fit
from dsspline.model.model import Model
from dsspline.wording import shortlist

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import (
        check_array,
        check_is_fitted,
        check_random_state,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "SplineRegressor needs scikit-learn 1.6 or later. Install it: "
        "pip install 'dsspline[sklearn]'"
    ) from error

__all__ = ["SplineRegressor"]

_MOST_FEATURES, _MOST_INTERACTING = 100, 4
_ROWS_AN_EFFECT = 20
_MOST_REPEATED_VALUES = 50_000_000
# Of a feature's variance, the least that the features before it must leave unexplained.
_LEAST_NEW_SHARE = 1e-9


class SplineRegressor(RegressorMixin, BaseEstimator):
    """A smoothing spline of numeric features, for pipelines and cross-validation.

    Parameters
    ----------
    formula : str or terms, optional
        Over a DataFrame's column names, or ``x0``, ``x1``, ... for an array. By default, up to four
        features get the formula that `dsspline.fit` gives their names: main effects and two-way
        interactions, and a `sphere` for a longitude and a latitude. More features, one with just
        two values, or under 20 rows an effect give a sum of main effects.
    knots, selection, smoothing, method, robust
        As for `dsspline.fit`.
    random_state : int, RandomState or None, default 0
        Gives the `seed` of the fit.

    Attributes
    ----------
    model_ : dsspline.Model
        The fit, with its `formula`, `effective_dof`, `plot` and `save`.
    n_features_in_, feature_names_in_
        As everywhere in scikit-learn.

    Notes
    -----
    The default formula leaves out, with a warning, features that are constant or linear functions
    of others. It keeps at most 100, and one for two distinct rows: those most correlated with y.

    Examples
    --------
    >>> import numpy as np
    >>> from dsspline.estimator import SplineRegressor
    >>> X = np.random.default_rng(0).uniform(size=(500, 2))
    >>> y = np.sin(6 * X[:, 0]) + X[:, 1] + np.random.default_rng(1).normal(0, 0.1, 500)
    >>> regressor = SplineRegressor("cubic(x0) + linear(x1)").fit(X, y)
    >>> mean, std = regressor.predict([[0.25, 0.5]], return_std=True)
    >>> mean.round(1).item(), std.round(2).item()
    (1.5, 0.01)
    """

    def __init__(
        self,
        formula: Any = None,
        *,
        knots: Any = None,
        selection: Any = "sbs",
        smoothing: Any = None,
        method: str = "exact",
        robust: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.formula = formula
        self.knots = knots
        self.selection = selection
        self.smoothing = smoothing
        self.method = method
        self.robust = robust
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X, of shape (samples, features), and y. Neither may have missing values.

        Weights that are all whole numbers count repeats of their rows, as scikit-learn defines.
        Repeats pass for new evidence, so they give a rougher fit and smaller errors. Any other
        weights are relative precisions, like the `weights` of `dsspline.fit`: divide whole
        numbers by their sum to have them read that way.
        """
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=3)
        X, y, weights = _weighted_rows(X, y.astype(float), sample_weight)
        features = self._columns(X)
        response, weight = _unused("y", features), _unused("weight", features)
        data, options = features | {response: y}, self._options()
        if weights is not None:
            data[weight], options["weights"] = weights, weight
        if self.formula is None:
            self.model_ = _fit_default(data, response, _useful(X, y, list(features)), options)
        else:
            self.model_ = fit(data, response, self.formula, **options)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The surface at X; with `return_std`, also its standard error (not a new sample's)."""
        check_is_fitted(self, "model_")
        features = self._columns(validate_data(self, X, dtype=float, reset=False))
        result, name = self.model_.predict(features, se=return_std), _unused("y", features)
        mean = result[name].to_numpy()
        return (mean, result[f"{name}_se"].to_numpy()) if return_std else mean

    def _columns(self, X: Array) -> dict[str, Array]:
        names = getattr(self, "feature_names_in_", [f"x{i}" for i in range(X.shape[1])])
        return dict(zip(names, X.T, strict=True))

    def _options(self) -> dict[str, Any]:
        options = self.get_params(deep=False)
        del options["formula"]
        seed = options.pop("random_state")
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        return options | {"seed": seed, "progress": False}


def _unused(name: str, features: dict[str, Array]) -> str:
    while name in features or f"{name}_se" in features:
        name += "_"
    return name


def _weighted_rows(X: Array, y: Array, sample_weight: Any) -> tuple[Array, Array, Array | None]:
    """The rows to fit, and their precisions if they have any."""
    # In one order whatever the caller's: with few rows, the search for θ magnifies rounding.
    rows = np.argsort(hash_rows([*X.T, y], len(y), 0))
    if sample_weight is None:
        return X[rows], y[rows], None
    weights = _checked_weights(sample_weight, len(y))
    if _are_repeats(weights, X):
        rows = rows.repeat(weights[rows].astype(int))
        return X[rows], y[rows], None
    rows = rows[weights[rows] > 0]
    return X[rows], y[rows], weights[rows]


def _checked_weights(sample_weight: Any, n_samples: int) -> Array:
    given = np.full(n_samples, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (n_samples,) or weights.min() < 0 or not weights.any():
        raise InputError(
            f"sample_weight must hold one number for each of the {n_samples:,} samples, none "
            "negative and not all zero."
        )
    return weights


def _are_repeats(weights: Array, X: Array) -> bool:
    if (weights != weights.round()).any():
        return False
    if weights.sum() * X.shape[1] <= max(_MOST_REPEATED_VALUES, 2 * X.size):
        return True
    warn(
        f"sample_weight counts {weights.sum():.3g} rows, too many to repeat, so it is read as "
        "relative precisions. Divide it by its sum to say so."
    )
    return False


def _useful(X: Array, y: Array, names: list[str]) -> list[str]:
    """The features whose straight lines, which no penalty restrains, these rows can determine."""
    varied = np.flatnonzero(np.ptp(X, axis=0) > 0)
    if not len(varied):
        raise InputError("Every feature is constant, so there is nothing to smooth over.")
    unit = X[:, varied] - X[:, varied].mean(axis=0)
    unit /= np.linalg.norm(unit, axis=0)
    most = min(_MOST_FEATURES, _count_distinct(X, 2 * len(varied)) // 2)
    order = np.arange(len(varied))
    if len(varied) > most:
        order = np.argsort(-np.abs((y - y.mean()) @ unit), kind="stable")[:_MOST_FEATURES]
    kept = [names[i] for i in sorted(varied[order[_independent(unit[:, order])[:most]]])]
    if unused := [name for name in names if name not in kept]:
        warn(
            f"Features left out as constant, collinear or too many for the rows: "
            f"{shortlist(unused, limit=8)}. Give formula= to choose."
        )
    return kept


def _count_distinct(values: Array, enough: int) -> int:
    """The number of distinct rows, or any number from `enough` up if there are that many."""
    count = len(np.unique(values[: 10 * enough], axis=0))
    return count if count >= enough else len(np.unique(values, axis=0))


def _independent(unit: Array) -> list[int]:
    """The columns, of unit length, that are not linear functions of those before them."""
    unexplained, kept = unit.T @ unit, []
    for column, row in enumerate(unexplained):
        if row[column] > _LEAST_NEW_SHARE:
            kept.append(column)
            unexplained -= np.outer(row, row) / row[column]
    return kept


def _fit_default(
    data: dict[str, Array], response: str, names: list[str], options: dict[str, Any]
) -> Model:
    curved = [name for name in names if _count_distinct(data[name], 3) > 2]
    n_effects = len(names) * (len(names) + 1) // 2
    enough_rows = len(data[response]) >= _ROWS_AN_EFFECT * n_effects
    if 1 < len(curved) == len(names) <= _MOST_INTERACTING and enough_rows:
        # A feature that is the product of two others leaves their interaction undetermined.
        with suppress(UnderdeterminedError):
            return fit(data, response, names, **options)
    # A fit needs one penalised term; through two values a cubic spline is a straight line.
    parts = [terms.cubic(n) if n in (curved or names[:1]) else terms.linear(n) for n in names]
    return fit(data, response, reduce(add, parts), **options)
