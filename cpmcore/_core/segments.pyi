# Used from Cython only: segments.pxd is its interface.
