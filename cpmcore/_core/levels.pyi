# Used from Cython only: levels.pxd is its interface.
