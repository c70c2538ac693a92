import numba

from ecg_lm import detect_r_peaks
from tests.helpers import python, synthetic

KERNEL = """
import numpy as np
from ecg_lm.signal.jit import compiled

@compiled
def total(x):
    return x[0] + x[1]

print(total(np.array([1.5, 2.0])), total(np.array([1, 2])), sum(total.stats.cache_hits.values()))
"""


def test_code_that_parallel_first_runs_misfiled_is_compiled_again(tmp_path):
    script = tmp_path / "kernel.py"
    script.write_text(KERNEL)

    def run():
        return python(script, PYTHONPATH=".", NUMBA_CACHE_DIR=str(tmp_path / "cache")).split()

    assert run() == ["3.5", "3", "0"]
    first, second = tmp_path.rglob("*.nbc")
    contents = first.read_bytes()
    first.write_bytes(second.read_bytes())
    second.write_bytes(contents)
    assert run() == ["3.5", "3", "0"]
    assert run() == ["3.5", "3", "2"]


def test_a_users_generated_function_still_compiles():
    detect_r_peaks(synthetic(3)[0], 250)
    names = {}
    exec("def double(x):\n    return 2 * x", names)
    assert names["double"].__module__ is None
    assert numba.njit(names["double"])(21) == 42
