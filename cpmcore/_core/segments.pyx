"""Cut the sorted rows into segments that can be worked on independently.

The cuts at the two ends of a segment are its *joints*. The cuts between them appear in no other
segment, so each segment eliminates its own, and only the joints are solved together. The rows
of one span make a segment with nothing between its joints.

The segments depend on the data alone, never on the number of threads, and so does every sum.
"""

from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from cpmcore._core.links cimport padded

cdef enum:
    MOST_SEGMENTS = 64  # in the chain, before joints split them further
    FEWEST_ROWS = 4096


cdef class Segments:
    @staticmethod
    cdef Segments of(const int64_t* first, const int64_t* last, int64_t n, int64_t K, int64_t p):
        cdef Segments self = Segments.__new__(Segments)
        bounds = _chain_and_spans(first, last, n, K, p)
        joints = sorted({cut for bound in bounds for cut in bound[2:]})
        place = {cut: j for j, cut in enumerate(joints)}
        cdef int64_t P = padded(p), s
        self.count = len(bounds)
        self.n_joints = len(joints)
        self.width = (P + 4) * P
        self.items = <Segment*>calloc(self.count + 1, sizeof(Segment))
        self.joints = <int64_t*>calloc(self.n_joints + 1, sizeof(int64_t))
        self.memory = <double*>calloc(self.count * self.width + 1, sizeof(double))
        if not (self.items and self.joints and self.memory):
            raise MemoryError
        for s in range(self.n_joints):
            self.joints[s] = joints[s]
        cdef Segment* segment
        for s in range(self.count):
            segment = &self.items[s]
            segment.start, segment.stop, segment.left, segment.right = bounds[s]
            segment.left_joint = place[segment.left]
            segment.right_joint = place[segment.right]
            segment.z_left = self.memory + s * self.width
            segment.z_right = segment.z_left + P
            segment.g_beta = segment.z_left + 2 * P
            segment.squares = segment.z_left + 3 * P
            segment.S = segment.z_left + 4 * P
        return self

    def __dealloc__(self):
        free(self.items)
        free(self.joints)
        free(self.memory)

    cdef void clear(self, Segment* segment) noexcept nogil:
        memset(segment.z_left, 0, self.width * sizeof(double))


cdef list _chain_and_spans(
    const int64_t* first, const int64_t* last, int64_t n, int64_t K, int64_t p
):
    """(start, stop, left, right) for each segment."""
    # Each segment keeps a p x p matrix, which should stay small beside its rows.
    cdef int64_t size = max(n // MOST_SEGMENTS + 1, <int64_t>FEWEST_ROWS, 16 * p)
    cdef int64_t start, stop = n, row, top
    spans, joints = [], set()
    while stop > 0 and first[stop - 1] < last[stop - 1]:
        row = stop - 1
        if (first[row] == 0) != (last[row] == K - 1):
            break  # one-sided, so part of the chain
        start = row
        while (start > 0 and stop - start < size
               and first[start - 1] == first[row] and last[start - 1] == last[row]):
            start -= 1
        if first[row] > 0:
            spans.append((start, stop, first[row], last[row] + 1))
            joints.update((first[row], last[row] + 1))
        stop = start

    start = _first_row_over(0, first, last, stop, K)
    breaks = {start, stop}
    for row in range(start + size, stop, size):
        # Both of the row's cuts become joints, since rows before it may use them too.
        top = top_of(first[row], last[row], K)
        breaks.add(row)
        joints.update((top - 1, top))
    for top in joints:
        breaks.add(_first_row_over(top, first, last, stop, K))

    rows = sorted(breaks)
    cdef bint sound = _is_chain(first, last, 0, rows[0], K)
    chain, covered = [], 0
    for row in range(len(rows) - 1):
        start, stop = rows[row], rows[row + 1]
        left = top_of(first[start], last[start], K) - 1
        top = top_of(first[stop - 1], last[stop - 1], K)
        chain.append((start, stop, left, top))
        joints.update((left, top))
        covered += top - left - 1
        sound &= _is_chain(first, last, start, stop, K)
    # The passes trust this, and would write outside their arrays if it were not so.
    if not sound or covered + len(joints - {0}) != K - 1 or not 0 <= min(joints) <= max(joints) < K:
        raise RuntimeError("The solver's rows are out of order. This is a bug in cpmcore.")
    return chain + spans


cdef bint _is_chain(
    const int64_t* first, const int64_t* last, int64_t start, int64_t stop, int64_t K
) noexcept nogil:
    """Whether none of these rows is a span or empty, and their tops rise by one at most."""
    cdef int64_t i, top, before = top_of(first[start], last[start], K)
    cdef bint sound = True
    for i in range(start, stop):
        top = top_of(first[i], last[i], K)
        sound &= <uint64_t>(top - before) <= 1
        if first[i] != last[i]:
            sound &= (0 <= first[i] < last[i] < K) and (first[i] == 0 or last[i] == K - 1)
        before = top
    return sound


cdef int64_t _first_row_over(
    int64_t cut, const int64_t* first, const int64_t* last, int64_t stop, int64_t K
) noexcept nogil:
    cdef int64_t start = 0, middle
    while start < stop:
        middle = (start + stop) // 2
        if top_of(first[middle], last[middle], K) > cut:
            stop = middle
        else:
            start = middle + 1
    return start
