# Used from Cython only: likelihood.pxd is its interface.
