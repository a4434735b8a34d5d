"""The parallel loop, and the limits on its threads and on memory."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest

from cpmcore._threads import machine, threads
from cpmcore._threads.parallel import who_runs


@pytest.mark.parametrize("count", [0, 1, 2, 3, 1000])
@pytest.mark.parametrize("most", [1, 2, 7])
def test_each_item_runs_once_on_a_thread_within_the_count(count, most):
    for pauses in (0, 0, 0, 50):
        ran = who_runs(count, most, pauses)
        assert len(ran) == count
        assert set(ran) <= set(range(min(most, count)))


def test_helpers_take_a_share():
    assert any(len(set(who_runs(100, 3, 20_000))) == 3 for _ in range(100))


def test_loops_in_several_python_threads_share_the_helpers():
    def sound(seed):
        return all(who_runs(2 + k % 9, 2 + seed % 3, k % 50).min() >= 0 for k in range(1000))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(sound, range(4)))


CONTAINERS = {
    "no groups": ({}, math.inf, math.inf),
    "no limits": (
        {"": "0::/\n", "cpu.max": "max 100000\n", "memory.max": "max\n"},
        math.inf,
        math.inf,
    ),
    "version 2": ({"": "0::/\n", "cpu.max": "150000 100000\n", "memory.max": "4096\n"}, 2, 4096),
    "a share of one CPU": ({"": "0::/\n", "cpu.max": "20000 100000\n"}, 1, math.inf),
    "a tighter parent": (
        {
            "": "0::/jobs/a:b\n",
            "jobs/cpu.max": "300000 100000\n",
            "jobs/memory.max": "8192\n",
            "jobs/a:b/cpu.max": "800000 100000\n",
            "jobs/a:b/memory.max": "4096\n",
            "jobs/other/cpu.max": "100000 100000\n",
        },
        3,
        4096,
    ),
    "version 1, seen from inside": (
        {
            "": "5:memory:/docker/f00\n4:cpu,cpuacct:/docker/f00\n1:name=systemd:/\n",
            "cpu/cpu.cfs_quota_us": "400000\n",
            "cpu/cpu.cfs_period_us": "100000\n",
            "memory/memory.limit_in_bytes": "12288\n",
        },
        4,
        12288,
    ),
    "version 1, no limits": (
        {
            "": "5:memory:/\n4:cpu:/\n",
            "cpu/cpu.cfs_quota_us": "-1\n",
            "cpu/cpu.cfs_period_us": "100000\n",
            "memory/memory.limit_in_bytes": "9223372036854771712\n",
        },
        math.inf,
        math.inf,
    ),
}


@pytest.mark.skipif("sys.platform == 'win32'", reason="a group's name may hold a colon")
@pytest.mark.parametrize("container", CONTAINERS)
def test_a_containers_limits(container, tmp_path, monkeypatch):
    files, cpus, memory = CONTAINERS[container]
    for name, text in files.items():
        path = tmp_path / (f"sys/fs/cgroup/{name}" if name else "proc/self/cgroup")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.setattr(machine, "_ROOT", str(tmp_path))
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    for cached in ("_cpu_quota", "_memory_limit"):
        monkeypatch.setattr(machine, cached, getattr(machine, cached).__wrapped__)
    assert threads.available(1000) == min(cpus, 64)
    assert machine.usable_memory() == min(memory, machine._installed_memory())


def test_the_installed_memory_is_known():
    assert 1e8 < machine._installed_memory() < 1e14
