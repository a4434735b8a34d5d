# The rules of the line search. newton.pyx applies them, for itself and for the solvers in Python.

from libc.math cimport fabs, isfinite

cdef enum:
    MOST_TRIALS = 60


cdef inline double longest_step(double shrink) noexcept nogil:
    """The share of a step that leaves each gap between cuts a tenth of its width. The whole step
    would take the share `shrink` off some gap."""
    return 0.9 / max(shrink, 0.9)


cdef inline double rounding(double objective, double total_weight) noexcept nogil:
    """A change of the objective that rounding alone could make."""
    return 1e-13 * (fabs(objective) + total_weight)


cdef inline bint is_enough(double gain, double promised, double noise) noexcept nogil:
    """Armijo's condition. `promised` is the gradient times the move."""
    return gain >= 1e-4 * promised - noise


cdef inline double shortening(double gain, double promised) noexcept nogil:
    """The top of the parabola through what is known, but a tenth to a half of the way."""
    if not isfinite(gain):
        return 0.1
    return min(max(0.1, 0.5 * promised / (promised - gain)), 0.5)
