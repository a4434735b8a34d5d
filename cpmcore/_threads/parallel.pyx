"""A parallel loop without the GIL, on Python's own threads and locks.

`parallel_for(task, context, count, threads)` calls `task(context, item, thread)` once for each item
under `count`, and returns when all are done. `thread` is under `threads`, and no two calls that run
at once have the same, so it can index scratch memory. Thread 0 is the caller. Which thread gets an
item is left to chance: keep each item's sums apart, and add them up in order afterwards.

The caller offers the loop to the helpers that are free, starts on it itself, and at the end takes
back any offer that is still open. So it waits only for a helper that is at work on an item, never
for one that is asleep or busy with another fit. Loops may nest, or run in several Python threads.
"""

import os

import numpy as np

from cpython.pythread cimport (
    NOWAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_release_lock,
    PyThread_start_new_thread, PyThread_type_lock, WAIT_LOCK)
from libc.stdlib cimport calloc

from cpmcore._threads.buffers cimport integers


cdef extern from "compiler.h" nogil:
    int64_t cpm_fetch_add(int64_t*, int64_t)
    int64_t cpm_peek(int64_t*)
    void cpm_pause()

cdef extern from * nogil:
    """
    #ifdef _WIN32
    #define getpid() 1 /* there is no fork */
    #else
    #include <unistd.h>
    #endif
    /* threadpoolctl knows a library by its file's name and a symbol. */
    Py_EXPORTED_SYMBOL int cpmcore_threads(void) { return 1; }
    """
    int64_t getpid()

cdef extern from * nogil:
    """
    #ifdef __linux__
    #include <sched.h>
    #define cpm_current_cpu() sched_getcpu()
    static void cpm_leave_cpu(int cpu) {
        cpu_set_t allowed, others;
        if (cpu < 0 || cpu != sched_getcpu() || sched_getaffinity(0, sizeof allowed, &allowed))
            return;
        others = allowed;
        CPU_CLR(cpu, &others);
        if (!sched_setaffinity(0, sizeof others, &others))
            sched_setaffinity(0, sizeof allowed, &allowed);
    }
    #else
    #define cpm_current_cpu() -1
    #define cpm_leave_cpu(cpu) ((void)(cpu))
    #endif
    """
    # If no CPU is idle, as while the threads of NumPy's BLAS spin after a call, Linux tends to wake
    # a helper on the caller's own. There it only takes turns with the caller, so it moves.
    int cpm_current_cpu()
    void cpm_leave_cpu(int cpu)


cdef extern from "pythread.h" nogil:
    int PyThread_acquire_lock_timed(PyThread_type_lock, long long microseconds, int interruptible)


cdef enum:
    MOST_HELPERS = 255
    LINE = 8

# A helper may lose its CPU in the middle of an item. Linux looks for such a thread each time that
# another CPU falls idle, so the caller waits for it in naps, of this many microseconds.
cdef enum:
    NAP = 100
    FOR_EVER = -1

# A sleeping thread takes tens of microseconds to wake, and a fit's loops follow each other closely.
# So a thread watches for about as long before it sleeps. Any longer uses up its turn on a busy CPU.
cdef int WATCH = 0 if os.environ.get("OMP_WAIT_POLICY", "").lower() == "passive" else 2000


cdef struct Loop:
    Task task
    void* context
    int64_t count
    int shares
    int64_t* taken  # (shares, LINE): the next item of each share, in a cache line of its own

cdef struct Signal:
    PyThread_type_lock lock  # free while the signal waits to be received
    int64_t pending  # the same, as a hint that is cheap to watch

cdef struct Helper:
    PyThread_type_lock hired
    Signal offer, done
    Loop* loop
    int thread
    int callers_cpu


cdef Helper* helpers[MOST_HELPERS]
cdef int n_helpers = 0
cdef int64_t process = 0  # in which the helpers live


cdef void parallel_for(Task task, void* context, int64_t count, int threads) noexcept nogil:
    cdef int wanted = <int>min(count - 1, threads - 1, MOST_HELPERS), size = 0, k
    cdef int64_t item
    if wanted <= 0:
        for item in range(count):
            task(context, item, 0)
        return

    cdef int64_t taken[(MOST_HELPERS + 1) * LINE]
    cdef Loop loop = Loop(task, context, count, wanted + 1, &taken[0])
    for k in range(loop.shares):
        taken[k * LINE] = part_start(count, k, loop.shares)
    cdef Helper* team[MOST_HELPERS]
    cdef int64_t here = getpid()
    if process != here or n_helpers < wanted:
        _start_helpers(wanted)
    for k in range(MOST_HELPERS):
        if size == wanted or not helpers[k]:
            break
        if PyThread_acquire_lock(helpers[k].hired, NOWAIT_LOCK):
            team[size] = helpers[k]
            size += 1
            helpers[k].loop, helpers[k].thread = &loop, size
            helpers[k].callers_cpu = cpm_current_cpu()
            _send(&helpers[k].offer)
    _take_items(&loop, 0)
    if getpid() != here:
        # A task ran a signal handler, which forked, and the helpers' items are lost in this child.
        # So a task that runs Python code must be safe to repeat.
        parallel_for(task, context, count, 1)
        return
    for k in range(size):
        if not _take_back(&team[k].offer):
            _receive(&team[k].done, NAP)
        PyThread_release_lock(team[k].hired)


cdef inline void _take_items(Loop* loop, int thread) noexcept nogil:
    """Each thread starts on its own share, whose rows its caches may hold from the last loop."""
    cdef int turn, share
    cdef int64_t item, stop
    for turn in range(loop.shares):
        share = (thread + turn) % loop.shares
        stop = part_start(loop.count, share + 1, loop.shares)
        item = cpm_fetch_add(loop.taken + share * LINE, 1)
        while item < stop:
            loop.task(loop.context, item, thread)
            item = cpm_fetch_add(loop.taken + share * LINE, 1)


cdef void _serve(void* address) noexcept nogil:
    cdef Helper* helper = <Helper*>address
    while True:
        _receive(&helper.offer, FOR_EVER)
        cpm_leave_cpu(helper.callers_cpu)
        _take_items(helper.loop, helper.thread)
        _send(&helper.done)


cdef void _start_helpers(int wanted) noexcept with gil:
    """If the system refuses a thread, loops make do with fewer."""
    global n_helpers, process
    cdef Helper* helper
    if process != getpid():  # a fork copies no threads, and may copy their locks in any state
        while n_helpers:
            n_helpers -= 1
            helpers[n_helpers] = NULL
        process = getpid()
    while n_helpers < wanted:
        helper = _new_helper()
        if not helper:
            return
        helpers[n_helpers] = helper
        n_helpers += 1


cdef Helper* _new_helper() noexcept:
    global spare
    if not spare:
        spare = <Helper*>calloc(1, sizeof(Helper) + 128)  # the 128 keeps cache lines apart
    if not (spare and _open(&spare.offer) and _open(&spare.done)):
        return NULL
    if not spare.hired:
        spare.hired = PyThread_allocate_lock()
    if not spare.hired or <long>PyThread_start_new_thread(_serve, spare) == -1:
        return NULL
    helper, spare = spare, NULL
    return helper


cdef Helper* spare = NULL  # one that could not be started, kept for the next attempt


cdef bint _open(Signal* signal) noexcept:
    if not signal.lock:
        signal.lock = PyThread_allocate_lock()
        if signal.lock:
            PyThread_acquire_lock(signal.lock, WAIT_LOCK)
    return signal.lock != NULL


cdef inline void _send(Signal* signal) noexcept nogil:
    PyThread_release_lock(signal.lock)
    cpm_fetch_add(&signal.pending, 1)


cdef inline void _receive(Signal* signal, long long nap) noexcept nogil:
    cdef int turn
    for turn in range(WATCH):
        if cpm_peek(&signal.pending) > 0:
            break
        cpm_pause()
    while not PyThread_acquire_lock_timed(signal.lock, nap, False):
        pass
    cpm_fetch_add(&signal.pending, -1)


cdef inline bint _take_back(Signal* signal) noexcept nogil:
    if not PyThread_acquire_lock(signal.lock, NOWAIT_LOCK):
        return False
    cpm_fetch_add(&signal.pending, -1)
    return True


cdef struct Roll:
    int64_t* marks
    int64_t pauses


def who_runs(int64_t count, int threads, int64_t pauses):
    """For tests: the thread that ran each item of an idle loop, or -1 unless it ran just once."""
    marks = np.zeros((count, 2), np.int64)
    cdef Roll roll = Roll(integers(marks, 2 * count), pauses)
    with nogil:
        parallel_for(_sign, &roll, count, threads)
    return np.where(marks[:, 0] == 1, marks[:, 1], -1)


cdef void _sign(void* context, int64_t item, int thread) noexcept nogil:
    cdef Roll* roll = <Roll*>context
    cdef int64_t turn
    for turn in range(roll.pauses):
        cpm_pause()
    cpm_fetch_add(&roll.marks[2 * item], 1)
    roll.marks[2 * item + 1] = thread
