"""Light work imports no heavy library, and `import ecg_lm` still registers everything, in any order."""

import pytest

import ecg_lm
from ecg_lm import cli
from ecg_lm.signal.pulse import CHANNELS
from ecg_lm.tokenization.quantizing import CLUSTER_METHODS
from tests.helpers import python, synthetic, write_wfdb

REGISTERED = """
def registered():
    import transformers

    folder = "ecg_lm/checkpoints/beats-v2"
    pipe = transformers.pipeline("ecg-beat-classification", model=folder)
    return type(transformers.AutoConfig.from_pretrained(folder)).__name__[:3], type(pipe.tokenizer).__name__
"""
IN_A_WORKER = """
import importlib.util, multiprocessing
import ecg_lm

importlib.util.find_spec("transformers")  # as libraries do, to see whether it is installed
{registered}
if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(*pool.apply(registered))
"""


def imported_by(code, *arguments):
    return set(python("-c", f"import sys\n{code}\nprint(*sys.modules)", *arguments).split())


def test_from_a_file_to_peaks_without_torch(tmp_path):
    code = (
        "import ecg_lm\nr = ecg_lm.read_recording(sys.argv[1])\nassert len(ecg_lm.detect_r_peaks(r.signal[:, 0], 250))"
    )
    assert not imported_by(code, write_wfdb(tmp_path / "a", synthetic()[0], 250)) & {"torch", "transformers"}


def test_the_bare_import_needs_only_the_standard_library():
    assert not imported_by("import ecg_lm; ecg_lm.pretrained('beats-v2')") & {"numpy", "torch", "transformers"}


def test_help_needs_only_the_standard_library():
    code = "from ecg_lm.cli import build_parser; build_parser().format_help()"
    assert not imported_by(code) & {"numpy", "torch", "transformers", "tqdm"}


def test_a_command_spares_the_collector_its_imports_but_not_its_garbage():
    code = """
import gc, weakref
from ecg_lm.processes import spare_what_is_imported
spare_what_is_imported()
import argparse, logging, unittest
gc.collect()
ring = argparse.Namespace()
ring.itself, seen = ring, weakref.ref(ring)
gc.collect()
del ring
gc.collect()
print(gc.get_freeze_count() > 1000, seen())"""
    assert python("-c", code).split() == ["True", "None"]


def test_the_process_that_hands_files_to_workers_needs_no_torch(tmp_path):
    signal = synthetic()[0][:2500]
    for number in range(20):
        write_wfdb(tmp_path / f"r{number}", signal, 250)
    code = "import sys\nfrom ecg_lm.cli import main\nassert not main(['analyze', sys.argv[1]])\nprint(*sys.modules)"
    *summaries, modules = python("-c", code, tmp_path, OMP_NUM_THREADS="2").strip().splitlines()
    assert sum(line.endswith(".hea") for line in summaries) == 20
    assert not set(modules.split()) & {"torch", "transformers"}


def test_registered_when_transformers_came_first():
    printed = python("-c", f"import transformers, ecg_lm\n{REGISTERED}\nprint(*registered())")
    assert printed.split() == ["Ecg", "EcgWaveTokenizer"]


def test_registered_when_transformers_comes_later_in_a_worker(tmp_path):
    (tmp_path / "job.py").write_text(IN_A_WORKER.format(registered=REGISTERED))
    assert python(tmp_path / "job.py", PYTHONPATH=".").split() == ["Ecg", "EcgWaveTokenizer"]


def test_registered_when_one_of_our_modules_imports_transformers():
    printed = python("-c", f"from ecg_lm import EcgWaveTokenizer\n{REGISTERED}\nprint(*registered())")
    assert printed.split() == ["Ecg", "EcgWaveTokenizer"]


def test_names_and_parts_are_attributes():
    assert set(ecg_lm.__all__) <= set(dir(ecg_lm))
    assert all(getattr(ecg_lm, name).__name__ == name for name in ecg_lm.__all__)
    assert ecg_lm.vocabulary.train_bpe
    with pytest.raises(AttributeError, match="nothing"):
        _ = ecg_lm.nothing


def test_the_command_lines_choices_are_the_librarys():
    assert (cli.apply.CHANNELS, cli.vocabulary.CLUSTER_METHODS) == (CHANNELS, CLUSTER_METHODS)
