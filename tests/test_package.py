import graphlib
import re
import subprocess
import sys

import grimp
import pytest

import sddpgym as sg
from tests.problems import shop_env


def test_importing_registers_the_environments_and_loads_nothing_heavy():
    script = (
        "import sys, gymnasium, sddpgym; gymnasium.spec('sddpgym/Hydrothermal-v0');"
        "print(sorted({'torch', 'cvxpy', 'matplotlib', 'numba', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_a_saved_policy_decides_without_cvxpy_pandas_or_a_compiler(tmp_path):
    path, env = str(tmp_path / "shop.sddpgym"), shop_env()
    policy = sg.SDDP().train(env, iterations=5)
    policy.save(path)
    given = 1, env.problem.initial.tolist(), env.source.values[0, 1].tolist()
    script = (
        f"import sys, sddpgym; print(sddpgym.load({path!r}).decide(*{given}).objective);"
        "print(sorted({'torch', 'cvxpy', 'matplotlib', 'pandas'} & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", script], text=True, capture_output=True, check=True)
    assert run.stdout.split() == [str(policy.decide(*given).objective), "[]"]
    assert "compiling" not in run.stderr


def test_every_public_name_loads_and_is_documented():
    assert [name for name in sg.__all__ if not getattr(sg, name).__doc__] == []


@pytest.mark.slow
def test_without_the_extras_every_name_loads_and_says_what_to_install():
    script = """
import sys
sys.modules.update(dict.fromkeys(["stable_baselines3", "torch", "minari", "distributed"]))
from sddpgym import *
from sddpgym.training.parallel.cluster import check_scheduler
for call in [
    PPO,
    lambda: SB3VecEnv(None, num_envs=1),
    lambda: export_minari(None, None, "a-v0"),
    lambda: check_scheduler(None),
]:
    try:
        call()
    except ImportError as error:
        print(error)
"""
    said = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert re.findall(r'pip install "\.\[(\w+)\]"', said) == ["rl", "rl", "minari", "cluster"]


def test_no_files_import_each_other():
    graph = grimp.build_graph("sddpgym", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "sddpgym.sddp.graph" in imports["sddpgym.sddp.algorithm"]
    graphlib.TopologicalSorter(imports).prepare()  # It raises for a circle, and names it.
