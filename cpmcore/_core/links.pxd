from libc.stdint cimport int64_t


cdef extern from "kernels.h" nogil:
    enum:
        BLOCK "CPM_BLOCK"
        AHEAD "CPM_AHEAD"
        PAD "CPM_PAD"
        PANEL "CPM_PANEL"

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

    ctypedef struct Steps "cpm_steps":
        Block* block
        const char* closes
        double* step
        double* per_pivot
        double* ratio
        double* e_low
        double* e_top
        double s
        const double* ahead

    ctypedef struct Chain "cpm_chain":
        double g, e, s, c, g_top, e_top, g_left, e_left, decrement

    ctypedef struct Sums "cpm_sums":
        double* z_low
        double* z_top
        double* z_left
        double* g_beta
        double* S
        double* explained

    ctypedef struct GroupRows "cpm_rows":
        int64_t count
        const double* high
        const double* low
        const double* eta
        const double* weight
        const double* time

    ctypedef struct NodeTerms "cpm_nodes":
        int64_t width
        double* effect
        double* pull
        double* stiffness
        double* log_p
        double* lines
        double* work

    ctypedef struct Kernels "cpm_kernels":
        const char* name
        double (*terms)(int, int64_t, Block*) noexcept nogil
        double (*unweighted_terms)(int, int64_t, Block*) noexcept nogil
        bint (*copy_rows)(
            int64_t, int64_t, const double*, int64_t, const int64_t*, const double*, const double*,
            double, double*) noexcept nogil
        void (*predict)(int64_t, int64_t, const double*, const double*, double*) noexcept nogil
        void (*add_rows)(
            int64_t, int64_t, const double*, int64_t, const double*, double*) noexcept nogil
        void (*add_multiple)(int64_t, double, const double*, double*) noexcept nogil
        void (*add_squares)(
            int64_t, int64_t, const double*, int64_t, const double*, double*) noexcept nogil
        void (*subtract_product)(
            int64_t, int64_t, int64_t, const double*, const double*, const double*, double*,
            int64_t, double*) noexcept nogil
        void (*eliminate)(
            int64_t, int64_t, const double*, const Steps*, const Sums*, double*) noexcept nogil
        bint (*eliminate_distinct)(
            int64_t, int64_t, const double*, const Steps*, Chain*, const Sums*, double*
        ) noexcept nogil
        void (*node_terms)(int, const GroupRows*, const NodeTerms*) noexcept nogil
        double (*node_weights)(int64_t, const double*, double, double*, double*) noexcept nogil
        void (*centre_lines)(
            int64_t, int64_t, double*, const double*, const double*, double*) noexcept nogil


cdef const Kernels* kernels() noexcept nogil
cdef double inverse(int link, double p, double q) noexcept nogil


cdef inline int64_t padded(int64_t p) noexcept nogil:
    return (p + PAD - 1) // PAD * PAD


cdef inline int64_t scratch_size(int64_t p) noexcept nogil:
    return 2 * (BLOCK + 2) * (p + PANEL)
