"""This folder holds the score and Hessian in closed form: the paper's Appendix A, and its like in other families.
`check.py` compares these, or a user's own, with autodiff."""

from jaxmpl.analytic.appendix import KINDS
from jaxmpl.analytic.penalized import hessian, score

__all__ = ["KINDS", "hessian", "score"]
