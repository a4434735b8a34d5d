# Used from Cython only: chain.pxd is its interface.
