from mpi4py import MPI

import pytest

from fracfem.errors import InputError
from fracfem.ram import available_memory, require_memory

VERSION_2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "sys/fs/cgroup/job/step/memory.max": "max\n",
    "sys/fs/cgroup/job/memory.max": "9000\n",
    "sys/fs/cgroup/job/memory.current": "5000\n",
    "sys/fs/cgroup/job/memory.stat": "anon 1\ninactive_file 700\n",
}
VERSION_1 = {
    "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/job\n",
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "9000\n",
    "sys/fs/cgroup/memory/job/memory.usage_in_bytes": "6000\n",
    "sys/fs/cgroup/memory/job/memory.stat": "total_inactive_file 500\n",
}
# Jobs whose whole allowance is taken, most of it by files that they have read or written.
CACHED_2 = VERSION_2 | {
    "sys/fs/cgroup/job/memory.current": "9000\n",
    "sys/fs/cgroup/job/memory.stat": "file 8100\nshmem 400\ninactive_file 700\nactive_file 7000\n",
}
CACHED_1 = VERSION_1 | {
    "sys/fs/cgroup/memory/job/memory.usage_in_bytes": "9000\n",
    "sys/fs/cgroup/memory/job/memory.stat": "active_file 1\ntotal_active_file 6000\n",
}
NO_STATISTICS = {name: text for name, text in VERSION_2.items() if not name.endswith(".stat")}


@pytest.mark.parametrize(
    ("files", "left"),
    [
        ({}, 102400),
        (VERSION_2, 4700),
        (VERSION_1, 3500),
        (CACHED_2, 7700),
        (CACHED_1, 6000),
        (NO_STATISTICS, 4000),
    ],
)
def test_the_tightest_limit_counts(tmp_path, files, left):
    for name, text in (
        files | {"proc/meminfo": "MemTotal: 900 kB\nMemAvailable: 100 kB\n"}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_memory(tmp_path) == left


def test_the_refusal_gives_the_estimate_and_the_cure():
    require_memory(MPI.COMM_SELF, 1000, "a little", "none")
    with pytest.raises(InputError, match=r"^The history needs about 2\.5 PB .* Use less\.$"):
        require_memory(MPI.COMM_SELF, 2.5e15, "the history", "use less")
