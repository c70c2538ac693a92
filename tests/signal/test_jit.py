import numba

from ecg_lm import detect_r_peaks
from tests.helpers import python, synthetic

KERNEL = """
import numpy as np
from ecg_lm.signal.jit import compiled

@compiled
def total(x):
    return x[0] + x[1]

print(total(np.array([1.5, 2.0])), sum(total.stats.cache_hits.values()))
"""


def test_compiled_code_is_cached_where_it_can_be_and_runs_anywhere(tmp_path):
    script = tmp_path / "kernel.py"
    script.write_text(KERNEL)

    def run():
        return python(script, PYTHONPATH=".", NUMBA_CACHE_DIR=str(tmp_path / "cache")).split()

    assert run() == ["3.5", "0"]
    assert run() == ["3.5", "1"]
    # No folder can be made inside a file, whoever runs the test.
    (tmp_path / "__pycache__").touch()
    nowhere = {name: str(script / "cache") for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME")}
    assert python(script, PYTHONPATH=".", **nowhere).split() == ["3.5", "0"]


def test_a_users_generated_function_still_compiles():
    detect_r_peaks(synthetic(3)[0], 250)
    names = {}
    exec("def double(x):\n    return 2 * x", names)
    assert names["double"].__module__ is None
    assert numba.njit(names["double"])(21) == 42
