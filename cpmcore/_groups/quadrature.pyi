# Used from Cython only: grids.pxd is its interface.
