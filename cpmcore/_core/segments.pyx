"""Cut the sorted rows into segments, and group those into batches of work for a thread.

The cuts between a segment's joints appear in no other segment. The rows of one span make a segment
with nothing between its joints. A segment may run on through many strata: the last finite cut of
one is then the neighbour of the first of the next, with a tie of zero.

Segments and batches depend on the data alone, never on the number of threads. So does every sum.
"""

cimport cython
from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free, malloc, realloc
from libc.string cimport memchr

from cpmcore._threads.buffers cimport integers
from cpmcore._core.links cimport padded

cdef enum:
    MOST_BATCHES = 64
    FEWEST_ROWS = 480
    LEAST_WORK = 20_000  # in a batch, as threads.py counts it

cdef enum:  # what a cut is
    PLAIN, JOINT, LOWEST, HIGHEST


@cython.final
cdef class Segments:
    def __cinit__(self, problem):
        cdef int64_t p = problem.X.shape[1], parts = 1, chain_rows
        if problem.spread is not None:
            p += problem.spread.Z.shape[1]
        self.n, self.K = len(problem.first), problem.n_categories
        self.first, self.last = integers(problem.first, self.n), integers(problem.last, self.n)
        # Each batch keeps a p x p matrix, which should stay small beside its rows.
        cdef int64_t fewest = max(<int64_t>FEWEST_ROWS, 4 * p, LEAST_WORK // (p + 10))
        while parts < MOST_BATCHES and self.n >= 2 * parts * fewest:
            parts *= 2
        self.size = self.n // parts + 1
        self.closes, self.marks = <char*>calloc(self.n + 1, 1), <char*>calloc(self.K + 1, 1)
        if not (self.closes and self.marks):
            raise MemoryError

        _require(self.K > 0)
        self.mark_infinite_cuts(problem.strata)
        chain_rows = self.mark_spans()
        self.split_chain(chain_rows)
        self.split_spans(chain_rows)
        self.number_joints()
        self.make_batches(padded(p))

    def __dealloc__(self):
        free(self.items)
        free(self.batches)
        free(self.joints)
        free(self.closes)
        free(self.marks)
        free(self.memory)

    cdef int mark_infinite_cuts(self, strata) except -1:
        cdef int64_t count = 0 if strata is None else len(strata), s
        cdef const int64_t* bounds = integers(strata, count)
        self.marks[0], self.marks[self.K] = LOWEST, HIGHEST
        for s in range(1, count - 1):
            _require(max(bounds[s - 1], 0) + 2 <= bounds[s] < self.K)
            self.marks[bounds[s] - 1], self.marks[bounds[s]] = HIGHEST, LOWEST
        return 0

    cdef int64_t mark_spans(self) except -1:
        """Make joints of the spans' ends, and return the row at which the chain stops."""
        cdef int64_t stop = self.n, low, high
        while stop > 0:
            low, high = self.first[stop - 1], self.last[stop - 1] + 1
            _require(0 <= low < high <= self.K)
            if self.marks[low] < LOWEST and self.marks[high] < LOWEST and high - low > 1:
                self.marks[low] = self.marks[high] = JOINT
            elif self.marks[low] != LOWEST or self.marks[high] != HIGHEST:
                break
            stop -= 1
        return stop

    cdef int split_chain(self, int64_t stop) except -1:
        """A segment ends at a span's joint, or when it has rows enough."""
        cdef const int64_t* first = self.first
        cdef const int64_t* last = self.last
        cdef char* marks = self.marks
        cdef char* closes = self.closes
        cdef int64_t K = self.K, size = self.size, i, low, high, end
        cdef int64_t start = 0, left = 0  # of the segment under way
        cdef int64_t top = 0, under = 0, run = 0  # the latest top, the cut under it, its first row
        i = -1
        while True:
            i += 1
            end = min(stop, start + size, i + K - top) if top else 0
            while i < end and first[i] == top == last[i] and not marks[top] | marks[top + 1]:
                closes[i - 1], run, under, top = True, i, top, top + 1  # the next distinct value
                i += 1
            if i == stop:
                break
            low, high = first[i], last[i] + 1
            if not (<uint64_t>low < <uint64_t>high <= <uint64_t>K):
                _require(False)
            if marks[high] >= LOWEST or high - low > 1:
                _require(marks[low] != HIGHEST and marks[high] != LOWEST)
                if marks[high] == HIGHEST and marks[low] == LOWEST:
                    continue
                if marks[high] == HIGHEST:
                    high = low
                else:
                    _require(marks[low] == LOWEST)
            if high != top:
                if high <= top:
                    _require(False)
                under = top if high == top + 1 else _under(marks, top, high)
                if top == 0:
                    left = under
                else:
                    closes[i - 1] = True
                    if under != top or marks[top] == JOINT or i - start >= size:
                        self.add(start, i, left, top)
                        start, left = i, under
                run, top = i if top else 0, high
            elif i - max(run, start) >= size:  # so many rows share two cuts that both are joints
                if start < run:
                    self.add(start, run, left, under)
                self.add(max(run, start), i, under, top)
                start, left = i, under
        _under(marks, top, K)
        return self.add(start, stop, left, top) if top else 0

    cdef int split_spans(self, int64_t start) except -1:
        cdef int64_t i
        for i in range(start + 1, self.n + 1):
            if (i == self.n or i - start >= self.size
                    or self.first[i] != self.first[start] or self.last[i] != self.last[start]):
                if self.marks[self.first[start]] == JOINT:
                    self.add(start, i, self.first[start], self.last[start] + 1)
                start = i
        return 0

    cdef int add(self, int64_t start, int64_t stop, int64_t left, int64_t right) except -1:
        cdef Segment* segment
        if self.count == self.room:
            self.room = 2 * self.room + 8
            segment = <Segment*>realloc(self.items, self.room * sizeof(Segment))
            if not segment:
                raise MemoryError
            self.items = segment
        segment = &self.items[self.count]
        segment.start, segment.stop, segment.left, segment.right = start, stop, left, right
        self.closes[stop - 1] = True
        self.marks[right] = JOINT
        self.count += 1
        return 0

    cdef int number_joints(self) except -1:
        cdef int64_t s
        cdef const char* mark = self.marks
        self.joints = <int64_t*>calloc(2 * self.count + 1, sizeof(int64_t))
        if not self.joints:
            raise MemoryError
        while mark:
            self.joints[self.n_joints] = mark - self.marks
            self.n_joints += 1
            mark = <const char*>memchr(mark + 1, JOINT, self.marks + self.K - mark)
        for s in range(self.count):
            self.items[s].left_joint = _place(self.items[s].left, self.joints, self.n_joints)
            self.items[s].right_joint = _place(self.items[s].right, self.joints, self.n_joints)
        return 0

    cdef int make_batches(self, int64_t P) except -1:
        cdef int64_t s, width = (P + 2) * P + 16  # the 16 keeps cache lines apart
        cdef Batch* batch = NULL
        self.batches = <Batch*>calloc(self.n // self.size + 1, sizeof(Batch))
        if not self.batches:
            raise MemoryError
        for s in range(self.count):
            if not batch or batch.rows >= self.size:
                batch = &self.batches[self.n_batches]
                batch.start = s
                self.n_batches += 1
            batch.stop = s + 1
            batch.rows += self.items[s].stop - self.items[s].start

        self.memory = <double*>malloc(
            (self.n_batches * width + self.count * 2 * P + 1) * sizeof(double))
        if not self.memory:
            raise MemoryError
        for s in range(self.n_batches):
            batch = &self.batches[s]
            batch.g_beta = self.memory + s * width
            batch.explained, batch.S = batch.g_beta + P, batch.g_beta + 2 * P
        for s in range(self.count):
            self.items[s].z_left = self.memory + self.n_batches * width + s * 2 * P
            self.items[s].z_right = self.items[s].z_left + P
        return 0


cdef int _require(bint sound) except -1:
    """The passes trust the order of the rows, and would otherwise write outside their arrays."""
    if not sound:
        raise RuntimeError("The solver's rows are out of order. This is a bug in cpmcore.")
    return 0


cdef int64_t _under(const char* marks, int64_t top, int64_t high) except -1:
    """The last finite cut under `high`, or else `top`. The chain skips the cuts between these two,
    so those must be infinite or the ends of spans."""
    cdef int64_t cut, under = top
    for cut in range(top + 1, high):
        _require(marks[cut] != PLAIN)
        if marks[cut] == JOINT:
            under = cut
    return under


cdef int64_t _place(int64_t cut, const int64_t* joints, int64_t stop) noexcept nogil:
    cdef int64_t start = 0, middle
    while stop - start > 1:
        middle = (start + stop) // 2
        if joints[middle] > cut:
            stop = middle
        else:
            start = middle
    return start
