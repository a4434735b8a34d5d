"""A threaded radix sort of the outcome.

The sort is stable, so its result does not depend on the number of threads. Keys are the integers
of `_censoring.ulp_rank`. Each level splits its own range of keys evenly, so that a few levels
suffice however the values are spread.
"""

from libc.math cimport isfinite
from libc.stdint cimport INT64_MAX, int64_t, uint64_t
from libc.string cimport memcpy, memset

from cpmcore._threads.buffers cimport integers, new_integers, new_room, strided, Strided
from cpmcore._threads.parallel cimport parallel_for, part_start


cdef enum:
    FEW = 24  # keys, for which insertion is fastest
    OUTER_BITS = 16  # the first split has to resolve exponents as well as digits
    INNER_BITS = 13  # later splits keep their counts in cache
    OCTAVES = 8  # under the largest size, that a split of keys around zero resolves
    HAND = 4  # buckets that a thread takes at once

cdef int64_t INFINITE_KEY = 0x7FF0000000000000


cdef struct Rows:
    int64_t* key
    int64_t* index

cdef struct Split:  # of a range of keys into even buckets
    int64_t tiny
    uint64_t low
    int shift

cdef struct Deal:  # the first split, in which each thread takes one part of y
    const char* y
    int64_t n, stride, parts
    Rows rows
    int64_t* ends  # (parts, 2): each part's least and greatest key
    Split split
    int64_t buckets
    int64_t* place  # (parts, buckets): where a part's next row of each bucket goes
    int64_t* starts  # (buckets + 1,)
    int64_t largest  # bucket
    int64_t* spare  # (threads, 2 largest + 2^INNER_BITS)


def sort(values, int threads):
    """The sorted keys of the values and the order that sorts them; or None if one is not finite."""
    cdef Strided y = strided(values, 1)
    cdef int64_t n = y.shape[0], i
    cdef double value
    keys, order = new_integers(n), new_integers(n)
    cdef Rows rows = Rows(integers(keys, n), integers(order, n))
    if n > 1 << INNER_BITS:
        return (keys, order) if _sort_many(y, rows, threads) else None
    for i in range(n):
        value = (<const double*>(y.start + i * y.strides[0]))[0]
        if not isfinite(value):
            return None
        rows.key[i], rows.index[i] = _key(value), i
    room = new_room(6 * n)
    cdef int64_t* spare = <int64_t*>room.start
    with nogil:
        _sort_range(rows, n, Rows(spare, spare + n), spare + 2 * n)
    return keys, order


cdef bint _sort_many(Strided y, Rows rows, int threads) except -1:
    """Deal the rows into buckets, then sort bucket by bucket."""
    cdef Deal deal
    deal.y, deal.n, deal.stride = y.start, y.shape[0], y.strides[0]
    deal.rows, deal.parts = rows, threads
    ends = new_room(2 * threads)
    deal.ends = <int64_t*>ends.start
    with nogil:
        parallel_for(_find_ends, &deal, threads, threads)
    cdef int64_t low = INFINITE_KEY, high = -INFINITE_KEY, part
    for part in range(threads):
        low, high = min(low, deal.ends[2 * part]), max(high, deal.ends[2 * part + 1])
    if low <= -INFINITE_KEY or high >= INFINITE_KEY:
        return False
    deal.split = _split(low, high, min(<int>OUTER_BITS, _bit_length(deal.n) - 7), 2 * OCTAVES)
    deal.buckets = _digit(high, deal.split) + 1

    counts = new_room((threads + 1) * deal.buckets + 1)
    deal.place = <int64_t*>counts.start
    deal.starts = deal.place + threads * deal.buckets
    with nogil:
        parallel_for(_count, &deal, threads, threads)
        _allot_places(&deal)
        parallel_for(_move, &deal, threads, threads)

    spare = new_room(threads * (2 * deal.largest + (1 << INNER_BITS)))
    deal.spare = <int64_t*>spare.start
    with nogil:
        parallel_for(_sort_buckets, &deal, (deal.buckets + HAND - 1) // HAND, threads)
    return True


cdef inline int64_t _key_at(const Deal* deal, int64_t i) noexcept nogil:
    return _key((<const double*>(deal.y + i * deal.stride))[0])


cdef void _find_ends(void* context, int64_t part, int thread) noexcept nogil:
    cdef Deal deal = (<Deal*>context)[0]
    cdef int64_t i, low = INFINITE_KEY, high = -INFINITE_KEY
    for i in range(part_start(deal.n, part, deal.parts), part_start(deal.n, part + 1, deal.parts)):
        low, high = min(low, _key_at(&deal, i)), max(high, _key_at(&deal, i))
    deal.ends[2 * part], deal.ends[2 * part + 1] = low, high


cdef void _count(void* context, int64_t part, int thread) noexcept nogil:
    cdef Deal deal = (<Deal*>context)[0]
    cdef int64_t* count = deal.place + part * deal.buckets
    cdef int64_t i
    memset(count, 0, deal.buckets * sizeof(int64_t))
    for i in range(part_start(deal.n, part, deal.parts), part_start(deal.n, part + 1, deal.parts)):
        count[_digit(_key_at(&deal, i), deal.split)] += 1


cdef void _allot_places(Deal* deal) noexcept nogil:
    """Turn the counts into places. Within a bucket the parts keep their order."""
    cdef int64_t bucket, part, at, total = 0
    deal.largest = 0
    for bucket in range(deal.buckets):
        deal.starts[bucket] = total
        for part in range(deal.parts):
            at = part * deal.buckets + bucket
            deal.place[at], total = total, total + deal.place[at]
        deal.largest = max(deal.largest, total - deal.starts[bucket])
    deal.starts[deal.buckets] = total


cdef void _move(void* context, int64_t part, int thread) noexcept nogil:
    cdef Deal deal = (<Deal*>context)[0]
    cdef int64_t* place = deal.place + part * deal.buckets
    cdef int64_t i, key, bucket, at
    for i in range(part_start(deal.n, part, deal.parts), part_start(deal.n, part + 1, deal.parts)):
        key = _key_at(&deal, i)
        bucket = _digit(key, deal.split)
        at = place[bucket]
        deal.rows.key[at], deal.rows.index[at], place[bucket] = key, i, at + 1


cdef void _sort_buckets(void* context, int64_t hand, int thread) noexcept nogil:
    cdef Deal* deal = <Deal*>context
    cdef int64_t* spare = deal.spare + thread * (2 * deal.largest + (1 << INNER_BITS))
    cdef int64_t bucket, start
    for bucket in range(hand * HAND, min((hand + 1) * HAND, deal.buckets)):
        start = deal.starts[bucket]
        _sort_range(
            Rows(deal.rows.key + start, deal.rows.index + start), deal.starts[bucket + 1] - start,
            Rows(spare, spare + deal.largest), spare + 2 * deal.largest)


cdef void _sort_range(Rows rows, int64_t n, Rows spare, int64_t* place) noexcept nogil:
    cdef int64_t i, start, low, high, buckets, bucket, at, count, total = 0, largest = 0
    if n <= FEW:
        _insert(rows, rows, n)
        return
    low = high = rows.key[0]
    for i in range(n):
        low, high = min(low, rows.key[i]), max(high, rows.key[i])
    if low == high:
        return
    cdef Split split = _split(low, high, min(<int>INNER_BITS, _bit_length(n) + 1), OCTAVES)
    buckets = _digit(high, split) + 1
    memset(place, 0, buckets * sizeof(int64_t))
    for i in range(n):
        place[_digit(rows.key[i], split)] += 1
    for i in range(buckets):
        count = place[i]
        place[i] = total
        total += count
        largest = max(largest, count)
    for i in range(n):
        bucket = _digit(rows.key[i], split)
        at = place[bucket]
        spare.key[at], spare.index[at], place[bucket] = rows.key[i], rows.index[i], at + 1

    if largest > FEW:  # sort the crowded buckets where they lie, with `rows` as the spare room
        start = 0
        for i in range(1, n + 1):
            if i == n or _digit(spare.key[i], split) != _digit(spare.key[start], split):
                if i - start > FEW:
                    _sort_range(
                        Rows(spare.key + start, spare.index + start), i - start, rows, place)
                start = i
    _insert(spare, rows, n)


cdef inline void _insert(Rows source, Rows target, int64_t n) noexcept nogil:
    cdef int64_t i, at, key, index
    for i in range(n):
        key, index, at = source.key[i], source.index[i], i
        while at > 0 and target.key[at - 1] > key:
            target.key[at], target.index[at] = target.key[at - 1], target.index[at - 1]
            at -= 1
        target.key[at], target.index[at] = key, index


cdef inline int64_t _key(double value) noexcept nogil:
    cdef int64_t bits = 0, sign
    memcpy(&bits, &value, sizeof(double))
    sign = -(bits < 0)
    return ((bits & INT64_MAX) ^ sign) - sign


cdef inline Split _split(int64_t low, int64_t high, int bits, int64_t octaves) noexcept nogil:
    """Nearly all keys between two signs stand for tiny values. Those share a bucket."""
    cdef Split split = Split(0, 0, 0)
    if low <= 0 <= high:
        split.tiny = max(max(-low, high) - (octaves << 52) + 1, 0)
    split.low = _squeezed(low, split.tiny)
    split.shift = max(0, _bit_length(<uint64_t>_squeezed(high, split.tiny) - split.low) - bits)
    return split


cdef inline int64_t _squeezed(int64_t key, int64_t tiny) noexcept nogil:
    return key - min(max(key, -tiny), tiny)


cdef inline int64_t _digit(int64_t key, Split split) noexcept nogil:
    return <int64_t>((<uint64_t>_squeezed(key, split.tiny) - split.low) >> split.shift)


cdef inline int _bit_length(uint64_t value) noexcept nogil:
    cdef int length = 0
    while value:
        value >>= 1
        length += 1
    return length
