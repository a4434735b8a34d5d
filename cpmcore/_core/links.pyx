"""The links of src_c/links.h, for the solver and for everything that uses a fit."""

import os
from collections import namedtuple

import numpy as np

from libc.math cimport exp, INFINITY, isinf, isnan
from libc.string cimport memcpy


cdef extern from "kernels.h" nogil:
    const Kernels cpm_portable_kernels
    const Kernels* cpm_best_kernels()
    double cpm_quantile(int link, double p, double q)


LINKS = ("logit", "probit", "loglog", "cloglog", "cauchit")  # in the order of kernels.h

# src_c/kernels.h defines these.
Terms = namedtuple("Terms", "log_p g_high g_low g_eta e_high e_low c", module=__name__)

cdef const Kernels* chosen


def use_portable(bint portable):
    """Choose between the portable kernels and the best that this processor can run."""
    global chosen
    chosen = &cpm_portable_kernels if portable else cpm_best_kernels()


use_portable(os.environ.get("CPMCORE_PORTABLE") == "1")


def instruction_set():
    return chosen.name.decode()


cdef const Kernels* kernels() noexcept nogil:
    return chosen


cdef double inverse(int link, double p, double q) noexcept nogil:
    return cpm_quantile(link, p, q)


def terms(link, const double[:] high, const double[:] low, const double[:] eta):
    """log P and its derivatives, row by row, for P = F(high - eta) - F(low - eta)."""
    cdef int code = LINKS.index(link)
    cdef int64_t n = high.shape[0], start = 0, size, i
    cdef Block block
    if low.shape[0] != n or eta.shape[0] != n:
        raise ValueError("high, low and eta differ in length")
    result = np.empty((7, n))
    cdef double[:, ::1] out = result
    with nogil:
        while start < n:
            size = min(<int64_t>BLOCK, n - start)
            for i in range(size):
                block.high[i] = high[start + i]
                block.low[i] = low[start + i]
                block.eta[i] = eta[start + i]
                block.weight[i] = 1.0
            chosen.terms(code, size, &block)
            memcpy(&out[0, start], block.log_p, size * sizeof(double))
            memcpy(&out[1, start], block.g_high, size * sizeof(double))
            memcpy(&out[2, start], block.g_low, size * sizeof(double))
            memcpy(&out[3, start], block.g_eta, size * sizeof(double))
            memcpy(&out[4, start], block.e_high, size * sizeof(double))
            memcpy(&out[5, start], block.e_low, size * sizeof(double))
            memcpy(&out[6, start], block.c, size * sizeof(double))
            start += size
    return Terms(*result)


def cdf(link, t):
    """F(t), elementwise."""
    return _tail(link, t, False, False)


def survival(link, t):
    """1 - F(t), accurate where it is small."""
    return _tail(link, t, True, False)


def density(link, t):
    """f(t), elementwise."""
    return _tail(link, t, False, True)


cdef _tail(link, t, bint upper, bint derivative):
    cdef int code = LINKS.index(link)
    result = np.array(t, dtype=np.float64, order="C")
    cdef double[::1] values = result.reshape(-1)
    cdef int64_t n = values.shape[0], start = 0, size, i
    cdef double at, tail
    cdef Block block
    with nogil:
        while start < n:
            size = min(<int64_t>BLOCK, n - start)
            for i in range(size):
                block.high[i] = INFINITY if upper else values[start + i]
                block.low[i] = values[start + i] if upper else -INFINITY
                block.eta[i] = 0.0
                block.weight[i] = 1.0
            chosen.terms(code, size, &block)
            for i in range(size):
                at = values[start + i]
                tail = (at > 0) != upper if isinf(at) else min(exp(block.log_p[i]), 1.0)
                if derivative:
                    tail = 0.0 if isinf(at) or tail == 0.0 else tail * block.g_high[i]
                values[start + i] = at if isnan(at) else tail
            start += size
    return result


def quantile(link, p):
    """The t with F(t) = p, elementwise."""
    cdef int code = LINKS.index(link)
    result = np.array(p, dtype=np.float64, order="C")
    cdef double[::1] values = result.reshape(-1)
    cdef int64_t i
    for i in range(values.shape[0]):
        values[i] = cpm_quantile(code, values[i], 1.0 - values[i])
    return result
