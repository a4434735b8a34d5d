# Lets Ctrl-C stop work that runs without the GIL.

cdef extern from "Python.h":
    int PyErr_CheckSignals()


cdef struct Watch:
    double work  # done since signals were last looked at, in multiplications
    bint interrupted  # a signal handler has raised, and its exception is pending


cdef inline bint should_stop(Watch* watch, int thread, double work) noexcept nogil:
    """Thread 0, the caller, reports the `work` that it takes on. It asks about every tenth of a
    second, since taking the GIL can mean a wait."""
    if thread == 0 and not watch.interrupted:
        watch.work += work
        if watch.work > 1e9:
            watch.work = 0.0
            with gil:
                watch.interrupted = PyErr_CheckSignals() != 0
    return watch.interrupted
