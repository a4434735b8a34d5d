# Used from Cython only: joints.pxd is its interface.
