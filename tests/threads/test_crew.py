"""Calls shared among Python threads."""

import threading

import pytest

from cpmcore._threads.threads import mapped, meanwhile


@pytest.mark.parametrize("count", [1, 2, 7])
@pytest.mark.parametrize("size", [0, 1, 500])
def test_answers_come_in_order(count, size):
    assert mapped(str, iter(range(size)), count) == list(map(str, range(size)))


def test_the_caller_and_its_helpers_work_at_once():
    meeting = threading.Barrier(3, timeout=30)
    assert sorted(mapped(lambda _: meeting.wait(), range(3), 3)) == [0, 1, 2]


def test_the_error_of_the_earliest_item_is_raised_and_the_rest_are_dropped():
    second_failed, called = threading.Event(), []

    def fail(item):
        called.append(item)
        if item == 0:
            second_failed.wait(30)
        second_failed.set()
        raise KeyError(item)

    with pytest.raises(KeyError, match="0"):
        mapped(fail, range(100), 2)
    assert sorted(called) == [0, 1]


def test_an_error_in_drawing_an_item_is_raised():
    with pytest.raises(ZeroDivisionError):
        mapped(str, (1 / k for k in (2, 1, 0, 3)), 2)


def test_no_thread_outlives_a_block_that_fails():
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt), meanwhile(str, iter(int, 1), 3):
        raise KeyboardInterrupt
    assert set(threading.enumerate()) <= before
