# Used from Cython only: moments.pxd is its interface.
