"""Where each record of a delimited file lies, and how many fields it has.

This pass only counts, and `fields` then reads the columns that are wanted. A quote opens a field
only at its start, after any spaces, and a doubled quote inside stands for one.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memchr

cdef enum:
    QUOTE = 34
    NEWLINE = 10
    SPACE = 32
    ZERO = 48


cdef inline int64_t line_end(const unsigned char* text, int64_t at, int64_t size) noexcept nogil:
    return <const unsigned char*> memchr(text + at, NEWLINE, size - at) - text


cdef inline unsigned char starts_oddly(const unsigned char* field, unsigned char sep) noexcept nogil:
    """Whether it is blank, or begins with a space or as 007 does."""
    cdef unsigned char padded = (field[0] == ZERO) & (<unsigned char> (field[1] - ZERO) < 10)
    return (field[0] <= SPACE) | (field[0] == sep) | padded


cdef inline int32_t plain_fields(
    const unsigned char* line, int64_t length, unsigned char sep
) noexcept nogil:
    """A line's fields, or 0 if it has a quote or one that starts oddly. With no branches, this
    loop takes many bytes at a time."""
    cdef unsigned char odd = starts_oddly(line, sep), ends
    cdef int32_t fields = 1
    cdef int64_t at
    for at in range(length):
        ends = line[at] == sep
        fields += ends
        odd |= (line[at] == QUOTE) | (ends & starts_oddly(line + at + 1, sep))
    return 0 if odd else fields


def survey(bytes content, int64_t start, int32_t line, unsigned char sep):
    """Survey `content` from the byte `start`, which begins `line`. It must end in a newline.

    Returns:
    spans    (n, 2)  the first byte of each record that holds anything, and the byte past its end
    facts    (n, 4)  its line, its fields, those not blank, and whether an empty record precedes it
    last     (2, p)  the last line on which each column is not blank, and has a zero as in 007
    strays   the line and column of each field that goes on after its closing quote
    unclosed the line of a quote that swallows other lines, or 0
    """
    cdef const unsigned char* text = content
    cdef int64_t size = len(content), at = start, first, n = 0
    cdef int32_t column, filled, opened, own, apart = 0, unclosed = 0
    cdef bint plain, quoted, inked, trailing
    cdef unsigned char byte
    cdef int64_t most = 0, end
    with nogil:
        while at < size:
            most, at = most + 1, line_end(text, at, size) + 1
    at = start
    cdef int64_t[:, ::1] spans = np.empty((most + 1, 2), np.int64)
    cdef int32_t[:, ::1] facts = np.empty((most + 1, 4), np.int32)
    cdef int32_t[:, ::1] last = np.zeros((2, 64), np.int32)
    strays = []

    with nogil:
        while at < size and not unclosed:
            first, own, end = at, line, line_end(text, at, size)
            column = filled = plain_fields(text + at, end - at, sep)
            plain = 0 < filled <= last.shape[1]
            if plain:
                last[0, :filled] = own
                at = end + 1
            else:
                column = filled = 0
            while not plain:
                if column == last.shape[1]:
                    with gil:
                        last = np.hstack([last, np.zeros_like(last)])
                while text[at] == SPACE:
                    at += 1
                quoted, inked, trailing, opened = text[at] == QUOTE, False, False, line
                at += quoted
                if text[at] == ZERO and ZERO <= text[at + 1] <= ZERO + 9:
                    last[1, column] = own
                if quoted:
                    while at < size and not (text[at] == QUOTE and text[at + 1] != QUOTE):
                        line += text[at] == NEWLINE
                        inked |= text[at] > SPACE
                        at += 1 + (text[at] == QUOTE)
                    if at >= size:
                        unclosed = own
                        break
                    at += 1
                byte = text[at]
                while byte != sep and byte != NEWLINE:
                    trailing |= byte > SPACE
                    at += 1
                    byte = text[at]
                at += 1
                if quoted and trailing:
                    with gil:
                        strays.append((own, column))
                    if line > opened and not unclosed:
                        unclosed = own
                if inked or trailing:
                    filled += 1
                    last[0, column] = own
                column += 1
                if byte == NEWLINE:
                    break
            line += 1
            if filled:
                spans[n, 0], spans[n, 1] = first, at
                facts[n, 0], facts[n, 1], facts[n, 2], facts[n, 3] = own, column, filled, apart
                n += 1
            apart = not filled
    return np.asarray(spans)[:n], np.asarray(facts)[:n], np.asarray(last), strays, unclosed


def all_tidy(list cells):
    """Whether every cell is printable ASCII, with no space at either end."""
    cdef str cell
    cdef Py_ssize_t at, last
    cdef Py_UCS4 point
    for cell in cells:
        last = len(cell) - 1
        for at in range(last + 1):
            point = cell[at]
            if not (SPACE < point < 127 or (point == SPACE and 0 < at < last)):
                return False
    return True
