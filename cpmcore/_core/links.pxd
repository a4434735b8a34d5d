from libc.stdint cimport int64_t


cdef extern from "kernels.h" nogil:
    enum:
        BLOCK "CPM_BLOCK"
        PAD "CPM_PAD"

    const double SLACK "CPM_SLACK"

    ctypedef struct Block "cpm_block":
        double high[BLOCK]
        double low[BLOCK]
        double eta[BLOCK]
        double weight[BLOCK]
        double log_p[BLOCK]
        double g_high[BLOCK]
        double g_low[BLOCK]
        double g_eta[BLOCK]
        double e_high[BLOCK]
        double e_low[BLOCK]
        double c[BLOCK]

    ctypedef struct Kernels "cpm_kernels":
        const char* name
        double (*terms)(int, int64_t, Block*) noexcept nogil
        void (*predict)(int64_t, int64_t, const double*, const double*, double*) noexcept nogil
        void (*add_rows)(
            int64_t, int64_t, const double*, int64_t, const double*, double*) noexcept nogil
        void (*add_squares)(
            int64_t, int64_t, const double*, int64_t, const double*, double*) noexcept nogil
        void (*carry)(
            int64_t, int64_t, const double*, const double*, const double*, const char*,
            const double*, double*, double*) noexcept nogil


cdef const Kernels* kernels() noexcept nogil
cdef double inverse(int link, double p, double q) noexcept nogil


cdef inline int64_t padded(int64_t p) noexcept nogil:
    return (p + PAD - 1) // PAD * PAD
