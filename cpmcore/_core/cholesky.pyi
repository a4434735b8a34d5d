# Used from Cython only: cholesky.pxd is its interface.
