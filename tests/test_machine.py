import os

import pytest

from coded_runtime.machine import available_memory, usable_cores


def fake_root(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 2),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/", {"cpu.max": "9900000 100000"}, 16),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        (
            "3:cpu,cpuacct:/x",
            {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"},
            4,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
    ],
)
def test_cores_are_the_smaller_of_affinity_and_quota(
    tmp_path, monkeypatch, membership, files, cores
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(16)), raising=False)
    fake_root(tmp_path / "sys/fs/cgroup", files)
    assert usable_cores(fake_root(tmp_path, {"proc/self/cgroup": membership})) == cores


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/a/b",
            {
                "a/memory.max": "5000",
                "a/memory.stat": "anon 1000\nfile 3000",
                "a/b/memory.max": "max",
            },
        ),
        (
            "4:memory:/x",
            {"memory/memory.limit_in_bytes": "5000", "memory/memory.stat": "total_rss 1000"},
        ),
        # Simulated: files in tmpfs count as cache, but the kernel cannot give them back.
        ("0::/", {"memory.max": "5000", "memory.stat": "anon 100\nfile 3000\nshmem 900"}),
        (
            "4:memory:/",
            {
                "memory/memory.limit_in_bytes": "5000",
                "memory/memory.stat": "shmem 7\ntotal_rss 100\ntotal_shmem 900",
            },
        ),
    ],
)
def test_a_containers_memory_limit_counts_but_its_file_cache_does_not(tmp_path, membership, files):
    fake_root(tmp_path / "sys/fs/cgroup", files)
    assert available_memory(fake_root(tmp_path, {"proc/self/cgroup": membership})) == 4000
