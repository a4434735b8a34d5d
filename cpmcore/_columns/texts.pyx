"""Codes for a column of a few distinct texts, straight from Arrow's buffers.

Most labels are short, and their first and last eight bytes tell them apart with no loop over
their lengths. That is several times as fast as a general hash table.
"""

import numpy as np

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

cdef enum:
    MOST = 128  # distinct texts
    SLOT_BITS = 12

cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15  # whose multiples spread evenly over the slots
cdef uint64_t FIRST_BYTES[9]  # masks
cdef int count
for count in range(9):
    memset(&FIRST_BYTES[count], 255, count)


cdef struct Text:
    uint64_t head, tail
    int64_t start, size


def factorize(const int64_t[::1] offsets, const unsigned char[::1] data):
    """Each row's code and the texts, in order of appearance; or None if those are many. Row i is
    data[offsets[i] : offsets[i + 1]], in UTF-8."""
    cdef int64_t n = offsets.shape[0] - 1, i = 0, k, found = 0
    result = np.empty(n, np.int64)
    cdef int64_t[::1] codes = result
    cdef unsigned char slots[1 << SLOT_BITS]  # 0, or 1 + a code
    cdef Text known[MOST + 1]
    cdef Text text
    cdef uint64_t slot
    if not data.shape[0]:
        return None
    memset(slots, 0, sizeof(slots))
    with nogil:
        while i < n and found <= MOST and 0 <= offsets[i] <= offsets[i + 1] <= data.shape[0]:
            text = _text(&data[0], data.shape[0], offsets[i], offsets[i + 1])
            slot = (GOLDEN * (text.head + 31 * text.tail + text.size)) >> (64 - SLOT_BITS)
            while slots[slot] and not _same(&data[0], text, known[slots[slot] - 1]):
                slot = (slot + 1) % (1 << SLOT_BITS)
            if not slots[slot]:
                known[found] = text
                found += 1
                slots[slot] = found
            codes[i] = slots[slot] - 1
            i += 1
    if i < n:
        return None
    cdef const char* letters = <const char*>&data[0]
    return result, [(letters + known[k].start)[: known[k].size].decode() for k in range(found)]


cdef inline Text _text(
    const unsigned char* data, int64_t end, int64_t start, int64_t stop
) noexcept nogil:
    cdef Text text = Text(0, 0, start, stop - start)
    if start + 8 <= end:
        memcpy(&text.head, data + start, 8)
        memcpy(&text.tail, data + max(start, stop - 8), 8)
    else:
        memcpy(&text.head, data + start, text.size)
        text.tail = text.head
    text.head &= FIRST_BYTES[min(text.size, 8)]
    text.tail &= FIRST_BYTES[min(text.size, 8)]
    return text


cdef inline bint _same(const unsigned char* data, Text a, Text b) noexcept nogil:
    if (a.head ^ b.head) | (a.tail ^ b.tail) | (a.size ^ b.size):
        return False
    return a.size <= 16 or memcmp(data + a.start, data + b.start, a.size) == 0
