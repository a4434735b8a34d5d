"""Products of long vectors. A BLAS would let the number of its threads change their last bits."""

import numpy as np

from libc.stdint cimport int64_t

from cpmcore._threads.buffers cimport doubles
from cpmcore._core.links cimport BLOCK, kernels, padded
from cpmcore._threads.parallel cimport parallel_for, part_start

cdef enum:
    RUN = 512  # entries of each vector that are worked on at once


cdef struct Job:
    const double* U  # (r, n), with these two strides
    int64_t r, n, down, along
    const double* W  # (n, q), or r coefficients
    int64_t q, parts
    double* out


def inner(const double[:, :] U, W, int threads):
    """U W, for U (r, n) with any strides, and W (n,) or (n, q) in C order."""
    cdef Job job = _job(U)
    job.q = W.size // job.n
    sums = np.zeros((job.parts, job.r, padded(job.q)))
    job.W, job.out = doubles(W, job.n * job.q), doubles(sums, sums.size)
    with nogil:
        parallel_for(_inner, &job, job.parts, threads)
    return sums.sum(axis=0)[:, : job.q].reshape(job.r, *W.shape[1:])


def times(const double[:, ::1] X, B):
    """X B, for X (n, p) and B (p,) or (p, q)."""
    cdef int64_t n = X.shape[0], p = X.shape[1], q = B.shape[1] if B.ndim == 2 else 1
    cdef int64_t start = 0, size, i, k
    padding = np.zeros((q, padded(p)))
    padding[:, :p] = B.T
    result = np.zeros((n, q))
    cdef double[:, ::1] columns = padding, out = result
    cdef double column[BLOCK]
    with nogil:
        while start < n and p:
            size = min(<int64_t>BLOCK, n - start)
            for k in range(q):
                kernels().predict(size, p, &X[start, 0], &columns[k, 0], column)
                for i in range(size):
                    out[start + i, k] = column[i]
            start += size
    return result if B.ndim == 2 else result[:, 0]


def add_to(total, const double[:, ::1] U, coefficients, int threads):
    """total += coefficients U"""
    cdef Job job = _job(U)
    job.W, job.out = doubles(coefficients, job.r), doubles(total, job.n)
    with nogil:
        parallel_for(_add, &job, job.parts, threads)


def in_order(const int64_t[::1] codes, const int64_t[::1] starts):
    """The stable order that sorts the codes, given where each code's rows will start."""
    cdef int64_t[::1] order = np.empty(codes.shape[0], np.int64)
    cdef int64_t[::1] place = np.array(starts, np.int64)
    cdef int64_t i
    for i in range(codes.shape[0]):
        order[place[codes[i]]] = i
        place[codes[i]] += 1
    return np.asarray(order)


cdef Job _job(const double[:, :] U) noexcept:
    cdef Job job
    job.r, job.n, job.down, job.along = U.shape[0], U.shape[1], U.strides[0] // 8, U.strides[1] // 8
    job.U = &U[0, 0] if job.r else NULL
    job.W, job.q, job.out = NULL, 1, NULL
    job.parts = min(1 + job.n // (32 * RUN), 32)
    return job


cdef void _inner(void* context, int64_t part, int thread) noexcept nogil:
    cdef Job* job = <Job*>context
    cdef int64_t start = part_start(job.n, part, job.parts), size, a, j
    cdef int64_t stop = part_start(job.n, part + 1, job.parts), P = padded(job.q)
    cdef double* out = job.out + part * job.r * P
    cdef const double* u
    cdef double copy[RUN]
    cdef double dot
    while start < stop:
        size = min(<int64_t>RUN, stop - start)
        if job.q == 1 and job.along == 1:
            for j in range(padded(size)):
                copy[j] = job.W[start + j] if j < size else 0.0
        for a in range(job.r):
            u = job.U + a * job.down + start * job.along
            if job.q == 1 and job.along == 1:
                kernels().predict(1, size, u, copy, &dot)
                out[a * P] += dot
            else:
                for j in range(size):
                    copy[j] = u[j * job.along]
                kernels().add_rows(size, job.q, job.W + start * job.q, job.q, copy, out + a * P)
        start += size


cdef void _add(void* context, int64_t part, int thread) noexcept nogil:
    cdef Job* job = <Job*>context
    cdef int64_t start = part_start(job.n, part, job.parts), size, a, j
    cdef int64_t stop = part_start(job.n, part + 1, job.parts)
    cdef double* out
    cdef const double* u
    cdef double times
    while start < stop:
        size, out = min(<int64_t>RUN, stop - start), job.out + start
        for a in range(job.r):
            u, times = job.U + a * job.down + start, job.W[a]
            for j in range(size):
                out[j] += times * u[j]
        start += size
