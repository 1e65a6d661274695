"""How a window represents the inverse of its readings' covariance."""

from rgpr.solvers._base import Solver
from rgpr.solvers._explicit_inverse import ExplicitInverse
from rgpr.solvers._square_root import SquareRoot

__all__ = ["ExplicitInverse", "Solver", "SquareRoot"]
