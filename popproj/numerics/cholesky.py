"""The Cholesky factorisation, straight from LAPACK."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from popproj.numerics.arrays import Floats


def inverse_cholesky(matrix: Floats) -> Floats:
    """The inverse of the lower Cholesky factor."""
    # LAPACK's upper factor of the transpose is our lower factor, and needs no copy to reorder.
    upper, failure = dpotrf(matrix.T, lower=False, clean=True)
    if failure:
        raise np.linalg.LinAlgError("the precision matrix is not positive definite")
    return np.asarray(dtrtri(upper, lower=False, overwrite_c=True)[0].T)
