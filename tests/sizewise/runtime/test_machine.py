import os

import pytest

from sizewise.runtime.machine import CpuUse, cores, cpu_group, spare_memory


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8))

    def make(line, files):
        files = {"../../../proc/self/cgroup": line, "../../../proc/meminfo": "MemAvailable: 9 kB", **files}
        for name, text in files.items():
            (file := (tmp_path / "sys/fs/cgroup" / name).resolve()).parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)
        return tmp_path

    return make


@pytest.mark.parametrize(
    ("line", "files", "usable"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 3),
        (
            "2:cpu,cpuacct:/x",
            {"cpu,cpuacct/cpu.cfs_quota_us": "200000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            2,
        ),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_cores_are_bounded_by_a_quota(machine, line, files, usable):
    assert cores(machine(line, files)) == usable


@pytest.mark.parametrize(("limit", "spare"), [("max", 9216), ("1000", 400)])
def test_memory_is_bounded_by_a_limit(machine, limit, spare):
    files = {"memory.max": limit, "memory.current": "700", "memory.stat": "anon 5\ninactive_file 100"}
    assert spare_memory(machine("0::/", files)) == spare


def test_memory_high_is_a_limit_and_all_of_the_file_cache_is_spare(machine):
    stat = "active_file 50\ninactive_file 100"
    files = {"memory.max": "max", "memory.high": "900", "memory.current": "700", "memory.stat": stat}
    assert spare_memory(machine("0::/", files)) == 350


def test_cpu_use_counts_only_our_cores_and_only_the_last_period(tmp_path):
    def tick(busy, idle):
        ours = "".join(f"cpu{number} {busy} 0 0 {idle} 0 0 0 0 0 0\n" for number in os.sched_getaffinity(0))
        (tmp_path / "proc/stat").write_text(
            f"cpu  1 1 1 1 1 1 1 1 0 0\n{ours}cpu99999 0 0 0 {9 * idle} 0 0 0 0 0 0\n"
        )

    (tmp_path / "proc").mkdir()
    use = CpuUse(tmp_path, period=1)
    assert use.share(0) == 0
    tick(0, 1000)
    assert use.share(1) == 0
    tick(75, 1025)
    assert (use.share(1.5), use.share(2)) == (0, 0.75)


@pytest.mark.parametrize(
    ("line", "files", "members"),
    [
        ("0::/", {"cgroup.procs": "1 2"}, None),
        ("0::/", {"cpu.weight": "100", "cgroup.procs": "1 7"}, [1, 7]),
        ("0::/a/b", {"a/cpu.weight": "100", "a/b/cgroup.procs": "7", "a/c/cgroup.procs": "8"}, [7, 8]),
        ("1:cpu:/", {"cpu/release_agent": "", "cpu/cpu.shares": "1024", "cpu/cgroup.procs": "1"}, None),
        ("1:cpu:/docker/x", {"cpu/cpu.shares": "1024", "cpu/cgroup.procs": "1 7"}, [1, 7]),
    ],
)
def test_the_group_that_shares_out_cpu_time_is_the_nearest_with_a_weight(machine, line, files, members):
    found = cpu_group(machine(line, files))
    assert (found and sorted(found)) == members
