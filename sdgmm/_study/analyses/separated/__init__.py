"""An iterative model split by variables, where the linear predictor is a + b, and two owners each know one part.

A smooth function of a + b separates into a sum of products f_r(a)·T_r(b/H). So every sum that Newton's method needs is
an inner product, over people and terms, of a row that one owner makes with a row that the other makes.
"""

from sdgmm._study.analyses.separated.analyst import lead
from sdgmm._study.analyses.separated.owner import follow

__all__ = ["follow", "lead"]
