# Used from Cython only: quadrature.pxd is its interface.
