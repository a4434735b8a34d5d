/* The vector kernels as C++, for MSVC: see operators.h. At most one of the two has any content. */
#include "avx2.c"
#include "neon.c"
