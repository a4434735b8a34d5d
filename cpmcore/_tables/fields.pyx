"""The fields of records that `records.survey` has found, by the same rules: as numbers, or as
distinct texts. No Python object is made for a number or for a repeat, and the GIL is free."""

import locale
import re

import numpy as np

from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.math cimport NAN, fabs, fma
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport strtod
from libc.string cimport memcmp

cdef enum:
    QUOTE = 34
    NEWLINE = 10
    RETURN = 13
    SPACE = 32
    ZERO = 48
    LONGEST = 63  # characters of a number

cdef enum:  # what a field holds. A column holds the highest of its fields'
    WHOLE = 0
    REAL = 1
    TEXT = 2

KINDS = "whole", "real", "text"

cdef double[19] TENS
TENS[:] = [float(10**power) for power in range(19)]
_QUOTED = re.compile(r'"((?:[^"]|"")*)"?', re.DOTALL)


cdef inline int64_t next_field(
    const unsigned char* text, int64_t at, unsigned char sep, int64_t* bounds
) noexcept nogil:
    """The separator or newline that ends the field from `at`. Its `bounds` leave out its quotes,
    unless it has others within them, or goes on after them."""
    cdef int64_t closing = 0, inner = 0
    while text[at] == SPACE:
        at += 1
    bounds[0] = at
    if text[at] == QUOTE:
        at += 1
        while not (text[at] == QUOTE and text[at + 1] != QUOTE):
            inner += text[at] == QUOTE
            at += 1 + (text[at] == QUOTE)
        closing = at
    while text[at] != sep and text[at] != NEWLINE:
        at += 1
    bounds[1] = at - (at > bounds[0] and text[at - 1] == RETURN)
    if closing and not inner and bounds[1] == closing + 1:
        bounds[0], bounds[1] = bounds[0] + 1, closing
    return at


cdef inline uint8_t number(
    const unsigned char* text, int64_t length, unsigned char mark, char point, double* value
) noexcept nogil:
    """Read a number as `float` would round it, and say what kind it is. `point` is the C
    library's decimal mark."""
    cdef int64_t at = text[0] == c"-" or text[0] == c"+", digits = 0, decimals = -1
    cdef uint64_t whole = 0
    cdef char[LONGEST + 1] copy
    cdef char* end
    cdef uint8_t kind
    cdef double rounded, quotient, rest
    while at < length:
        if <unsigned char> (text[at] - ZERO) < 10:
            whole, digits = 10 * whole + (text[at] - ZERO), digits + 1
            decimals += decimals >= 0
        elif text[at] == mark and decimals < 0:
            decimals = 0
        else:
            break
        at += 1
    if not digits or length > LONGEST or (at < length and text[at] | 32 != c"e"):
        return TEXT
    if at == length and digits <= 18:  # `digits.decimal_values` says why this is exact
        rounded = quotient = <double> <int64_t> whole
        if decimals > 0:
            quotient = rounded / TENS[decimals]
            if digits > 15:
                rest = <double> (<int64_t> whole - <int64_t> rounded)
                quotient += (fma(-quotient, TENS[decimals], rounded) + rest) / TENS[decimals]
        value[0] = -quotient if text[0] == c"-" else quotient
        kind = WHOLE if decimals < 0 else REAL
    else:
        for at in range(length):
            copy[at] = point if text[at] == mark else text[at]
        copy[length], kind = 0, REAL
        value[0] = strtod(copy, &end)
        if end != &copy[length]:
            return TEXT
    return kind if fabs(value[0]) < 2.0**53 else TEXT  # which may be a rounded identifier


cdef inline bint is_among(
    const unsigned char* text, int64_t length, const char* words
) noexcept nogil:
    """Of `words`, each follows a byte with its length, and a zero ends them."""
    while words[0]:
        if words[0] == length and not memcmp(text, words + 1, length):
            return True
        words += words[0] + 1
    return not length


def split(
    bytes content,
    const int64_t[:] starts,
    Py_ssize_t first,
    Py_ssize_t stop,
    unsigned char sep,
    unsigned char mark,
    missing,
    const int32_t[::1] slots,
    double[:, ::1] numbers,
    int64_t[:, :, ::1] bounds,
):
    """Fill in the rows from `first` to `stop`, and return each column of numbers' place in `KINDS`.

    starts   (n,)       the first byte of each record
    missing             the words that are NaN among numbers
    slots    (p,)       each field's row of `numbers`, or after those of `bounds`, or -1
    numbers  (k, n)
    bounds   (m, n, 2)  each text's first byte, and the byte past its end
    """
    cdef const unsigned char* text = content
    cdef bytes packed = b"".join([bytes([len(word)]) + word.encode() for word in missing if word])
    cdef const char* words = packed
    cdef char point = locale.localeconv()["decimal_point"].encode()[0]
    cdef uint8_t[::1] kinds = np.zeros(numbers.shape[0], np.uint8)
    cdef Py_ssize_t row, column, slot, k = numbers.shape[0]
    cdef int64_t at
    cdef int64_t[2] own
    cdef uint8_t kind
    cdef bint ended
    with nogil:
        for row in range(first, stop):
            at, ended = starts[row], False
            for column in range(slots.shape[0]):
                own[0] = own[1] = 0
                if not ended:
                    at = next_field(text, at, sep, own)
                    ended, at = text[at] == NEWLINE, at + 1
                slot = slots[column]
                if slot >= k:
                    bounds[slot - k, row, 0], bounds[slot - k, row, 1] = own[0], own[1]
                elif slot >= 0 and kinds[slot] != TEXT:
                    while own[1] > own[0] and text[own[1] - 1] == SPACE:
                        own[1] -= 1
                    kind = number(text + own[0], own[1] - own[0], mark, point, &numbers[slot, row])
                    if kind == TEXT and is_among(text + own[0], own[1] - own[0], words):
                        kind, numbers[slot, row] = REAL, NAN
                    if kind > kinds[slot]:
                        kinds[slot] = kind
    return np.asarray(kinds)


def distinct(bytes content, const int64_t[:, ::1] bounds):
    """A code for each text, from 0 in the order of appearance, and the text of each code."""
    cdef const unsigned char* text = content
    cdef Py_ssize_t n = bounds.shape[0], count = 0, row
    cdef int shift = 64 - int(2 * n + 1).bit_length()
    cdef int32_t[::1] table = np.zeros(2 ** (64 - <object> shift), np.int32)  # 1 + a first row
    cdef int64_t[::1] codes = np.empty(n, np.int64)
    cdef int64_t at, start, length, other
    cdef uint64_t key
    with nogil:
        for row in range(n):
            start, length, key = bounds[row, 0], bounds[row, 1] - bounds[row, 0], 0
            for at in range(start, start + length):
                key = (key + text[at]) * 0x9E3779B97F4A7C15ULL
                key ^= key >> 32
            key >>= shift
            while table[key]:
                other = table[key] - 1
                if bounds[other, 1] - bounds[other, 0] == length and not memcmp(
                    text + start, text + bounds[other, 0], length
                ):
                    codes[row] = codes[other]
                    break
                key = (key + 1) & (table.shape[0] - 1)
            else:
                table[key], codes[row], count = row + 1, count, count + 1
    texts = []
    for row in range(n):
        if codes[row] == len(texts):
            start, length = bounds[row, 0], bounds[row, 1] - bounds[row, 0]
            cell = PyUnicode_DecodeUTF8(<const char*> text + start, length, "surrogateescape")
            if length and text[start] == QUOTE:
                quoted = _QUOTED.match(cell)
                cell = quoted[1].replace('""', '"') + cell[quoted.end() :]
            texts.append(cell)
    return np.asarray(codes), texts
