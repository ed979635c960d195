"""Smooth supersaturated models: polynomials with more terms than points, made smooth.

The method is that of Bates, Maruri-Aguilar and Wynn, "Smooth supersaturated models". Everything
here works on plain arrays; the formula term ``supersaturated(a, b)`` smooths data of any size.
"""

from dsspline.supersaturated.bases import Fourier, Legendre
from dsspline.supersaturated.criteria import Distance, Gradient, Hessian
from dsspline.supersaturated.design import d_optimal_design
from dsspline.supersaturated.interpolation import CardinalKernels, Interpolant, interpolate
from dsspline.supersaturated.knots import optimal_knots
from dsspline.supersaturated.saturation import saturated_basis

__all__ = [
    "CardinalKernels",
    "Distance",
    "Fourier",
    "Gradient",
    "Hessian",
    "Interpolant",
    "Legendre",
    "d_optimal_design",
    "interpolate",
    "optimal_knots",
    "saturated_basis",
]
