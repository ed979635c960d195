"""Rules that choose the smoothing parameter."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol, TypeAlias

import numpy as np

from dsspline.core.stored import stored
from dsspline.errors import InputError

_LEAST_SPARE_SHARE = 0.05

# A search that ends on a bound has its answer if the objective has levelled off there: if it falls
# by less than this as the value changes e-fold.
LEVEL_SLOPE = 1.0


class Diagnostics(Protocol):
    """What a criterion needs to know of one candidate fit.

    With H = XᵀWX + P for the scaled penalty P: `deviance` is the penalised residual sum of
    squares, and `log_ratio` is log|H| less the log pseudo-determinant of P.
    """

    @property
    def n_obs(self) -> int: ...
    @property
    def n_free(self) -> int: ...
    @property
    def rss(self) -> Any: ...
    @property
    def effective_dof(self) -> Any: ...
    @property
    def deviance(self) -> Any: ...
    @property
    def log_ratio(self) -> Any: ...


@stored("gcv")
@dataclass(frozen=True)
class GCV:
    """Generalised cross-validation: n RSS / (n − alpha × effective_dof)².

    Parameters
    ----------
    alpha : float
        The cost of a degree of freedom. 1 is plain GCV; 1.4 guards against undersmoothing.
    """

    alpha: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.alpha, Real) and 0 < self.alpha < math.inf):
            raise InputError(f"GCV's alpha must be a positive number, such as 1.4: {self.alpha!r}")

    def __str__(self) -> str:
        return "GCV" if self.alpha == 1 else f"GCV (alpha {self.alpha:g})"

    def objective(self, fit: Diagnostics) -> Any:
        """n log(score), which is on the scale of a deviance; infinite close to interpolation."""
        spare = fit.n_obs - self.alpha * fit.effective_dof
        # Towards interpolation the score is 0/0, and its minima are those of rounding noise.
        feasible = np.real(spare) > max(0.5, _LEAST_SPARE_SHARE * fit.n_obs)
        value = np.log(fit.n_obs * fit.rss / np.where(feasible, spare, 1.0) ** 2)
        return np.where(feasible, fit.n_obs * value, np.inf)

    def slopes(self, fit: Diagnostics) -> dict[str, Any]:
        """The derivatives of `objective` by the diagnostics that it uses."""
        spare = fit.n_obs - self.alpha * fit.effective_dof
        return {"rss": fit.n_obs / fit.rss, "effective_dof": 2 * self.alpha * fit.n_obs / spare}

    def score(self, fit: Diagnostics) -> float:
        """The GCV score."""
        spare = float(fit.n_obs - self.alpha * fit.effective_dof)
        return float(fit.n_obs * fit.rss) / spare**2 if spare > 0 else math.inf


@stored("reml")
@dataclass(frozen=True)
class REML:
    """Restricted maximum likelihood, with the error variance profiled out."""

    def __str__(self) -> str:
        return "REML"

    def objective(self, fit: Diagnostics) -> Any:
        """Twice the negative restricted log-likelihood, less the log-determinant of the weights."""
        spare = max(fit.n_obs - fit.n_free, 1)
        return spare * (1 + np.log(2 * np.pi * fit.deviance / spare)) + fit.log_ratio

    def slopes(self, fit: Diagnostics) -> dict[str, Any]:
        """The derivatives of `objective` by the diagnostics that it uses."""
        return {"deviance": max(fit.n_obs - fit.n_free, 1) / fit.deviance, "log_ratio": 1.0}

    def score(self, fit: Diagnostics) -> float:
        """Half of `objective`."""
        return float(self.objective(fit) / 2)


Criterion: TypeAlias = GCV | REML


@stored("tuning")
@dataclass(frozen=True)
class Tuning:
    """How to set the hyperparameters: those not given are chosen by `criterion`.

    `theta` holds the weight of each penalised piece by its name (for a mesh, the tension).
    """

    criterion: Criterion
    smoothing: float | None = None
    theta: dict[str, float] | None = None

    @staticmethod
    def parse(smoothing: object, default: Criterion, theta: dict[str, float] | None) -> Tuning:
        """Read the `smoothing` argument of a fit."""
        named: dict[str, Criterion] = {"gcv": GCV(), "reml": REML()}
        if smoothing is None:
            return Tuning(default, None, theta)
        if isinstance(smoothing, GCV | REML):
            return Tuning(smoothing, None, theta)
        if isinstance(smoothing, str) and smoothing.lower() in named:
            return Tuning(named[smoothing.lower()], None, theta)
        is_number = isinstance(smoothing, Real) and not isinstance(smoothing, bool)
        if is_number and 0 < float(smoothing) < math.inf:  # type: ignore[arg-type]
            return Tuning(default, float(smoothing), theta)  # type: ignore[arg-type]
        raise InputError(
            f"smoothing={smoothing!r} is not understood. "
            "Give 'gcv', 'reml', dsspline.GCV(alpha=...) or a positive number (λ)."
        )
