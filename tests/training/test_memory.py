from types import SimpleNamespace

import psutil
import pytest

import sddpgym as sg
from sddpgym import budget
from tests.problems import shop_env


@pytest.mark.floors
def test_a_run_that_cannot_fit_is_refused_with_an_estimate():
    with pytest.raises(
        ValueError, match=r"1,000,000,000,000 iterations would take about [\d,.]+ GB"
    ):
        sg.DDSDDP().train(shop_env(), iterations=10**12)


def test_too_many_paths_are_refused_before_their_weights_are_computed():
    with pytest.raises(
        ValueError, match=r"weights among 300,000 paths would take about 8,640.0 GB"
    ):
        sg.DDSDDP().train(shop_env(count=300_000))


def test_a_run_with_no_limit_on_iterations_ends_when_memory_does(monkeypatch):
    monkeypatch.setattr(budget, "available", lambda: 50_000)
    with pytest.warns(UserWarning, match="no more cuts fit in memory"):
        policy = sg.DDSDDP().train(shop_env(), seconds=60)
    future = policy._decisions.future
    assert policy.settings["stopped_by"] == "memory"
    assert 10_000 < sum(pools.planes.nbytes for pools in future.cuts + future.multicuts) <= 50_000


GB = 10**9
V2 = "30 23 0:26 {} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "37 36 0:33 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
    "40 36 0:36 {} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "46 36 0:42 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
)
# Each has /proc/self/cgroup, /proc/self/mountinfo, the files under /sys/fs/cgroup, and the GB that
# are left on a machine with 100 free for a process that holds 1.
GROUPS = {
    "slurm, version 2": (
        "0::/slurm/job_7/step_0/task_0",
        V2.format("/"),
        {
            "slurm/job_7/memory.max": 8 * GB,
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_8/memory.max": 2 * GB,
        },
        7,
    ),
    "slurm, version 1": (
        "4:memory:/slurm/job_7/step_0\n1:cpu:/other\n0::/",
        V1.format("/"),
        {
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/slurm/job_7/memory.limit_in_bytes": 8 * GB,
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": 5 * GB,
            "memory/other/memory.limit_in_bytes": 2 * GB,
        },
        4,
    ),
    "other tasks hold some, and the cache counts as free": (
        "0::/job/task",
        V2.format("/"),
        {"job/memory.max": 8 * GB, "job/memory.stat": f"anon {5 * GB}\nfile {3 * GB}\nshmem 0"},
        3,
    ),
    "a full group, version 1": (
        "4:memory:/job",
        V1.format("/"),
        {
            "memory/job/memory.limit_in_bytes": 4 * GB,
            "memory/job/memory.stat": f"rss 5\ntotal_rss {4 * GB}\ntotal_shmem {GB}",
        },
        0,
    ),
    "throttled": ("0::/job", V2.format("/"), {"job/memory.high": 6 * GB}, 5),
    "container, version 2": ("0::/", V2.format("/"), {"memory.max": 3 * GB}, 2),
    "container, version 1": (
        "4:memory:/docker/abc/inner",
        V1.format("/docker/abc"),
        {"memory/memory.limit_in_bytes": 9 * GB, "memory/inner/memory.limit_in_bytes": 3 * GB},
        2,
    ),
    "a limit above the machine's": ("0::/", V2.format("/"), {"memory.max": 500 * GB}, 100),
    "no control groups": (None, None, {}, 100),
}


@pytest.mark.parametrize("case", GROUPS)
def test_the_tightest_of_the_process_s_control_groups_counts(case, tmp_path, monkeypatch):
    own, mounts, files, left = GROUPS[case]
    tree = {f"sys/fs/cgroup/{name}": content for name, content in files.items()}
    if own:
        tree |= {"proc/self/cgroup": own, "proc/self/mountinfo": mounts}
    for name, content in tree.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(budget, "ROOT", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=GB))
    assert budget.available() == pytest.approx(0.7 * left * GB)
