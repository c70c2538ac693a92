"""Every interface gives a recording the same result in any batch, and a bad one costs the others nothing."""

import io
import warnings
from itertools import count, islice

import numpy as np
import pytest
import torch

from ecg_lm import EcgError, EcgWarning, Recording
from ecg_lm.applications import Analyzer, continue_recording, embed
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.pipelines import BEATS, DEFAULT_MODELS, DELINEATION, ZERO_SHOT, load_pipeline
from tests.helpers import synthetic, twelve_leads

TWELVE = [Recording(twelve_leads(seed=seed), 100, list(STANDARD_LEADS)) for seed in range(2)]
MIXED = [TWELVE[0], Recording(synthetic(70)[0], 250, ["II"]), TWELVE[1], Recording(synthetic(8)[0], 250, ["II"])]


@pytest.fixture(scope="module")
def beats():
    return load_pipeline(BEATS, DEFAULT_MODELS[BEATS])


def batch_shapes(pipeline, *inputs, **options):
    """The shape of each batch that the model is shown."""
    shapes = []

    def note(model, arguments, named):
        shapes.append(tuple(named["input_ids"].shape))

    with pipeline.model.register_forward_pre_hook(note, with_kwargs=True):
        pipeline(*inputs, **options)
    return shapes


def assert_same(found, expected):
    """But for the rounding of sums, which depends on the shape of a batch."""
    if isinstance(expected, dict | list):
        assert len(found) == len(expected)
        for key in expected if isinstance(expected, dict) else range(len(expected)):
            assert_same(found[key], expected[key])
    else:
        assert found == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("task", [task for task in DEFAULT_MODELS if task != ZERO_SHOT])
def test_a_pipelines_result_does_not_depend_on_the_batch(task):
    pipeline = load_pipeline(task, DEFAULT_MODELS[task])
    with warnings.catch_warnings(action="ignore"):
        assert_same(pipeline(MIXED), [pipeline(recording) for recording in MIXED])


def test_nor_on_the_threads_whose_number_is_left_as_it_was(beats, monkeypatch):
    results, before = [], torch.get_num_threads()
    for threads in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        results.append(beats(MIXED))
    assert results[0] == results[1]
    assert torch.get_num_threads() == before


def test_nor_does_an_analysis():
    analyzer = Analyzer()
    batch = [*MIXED, {"peaks": 800 * np.arange(1, 60), "sampling_rate": 1000}]
    with warnings.catch_warnings(action="ignore"):
        assert_same([each.summary() for each in analyzer(batch)], [analyzer(each).summary() for each in batch])


def test_nor_do_analyses_and_vectors_on_the_threads(monkeypatch):
    analyzer, batch, results = Analyzer(), [*TWELVE, MIXED[3]] * 6, []
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        with warnings.catch_warnings(action="ignore"):
            results.append(([each.summary() for each in analyzer(batch)], embed(batch).tolist()))
    assert results[0] == results[1]


def test_skipping_cls_changes_no_other_logit(beats):
    batch = beats.tokenizer(MIXED, padding=True, return_tensors="pt")
    read = batch["attention_mask"].bool()
    read[:, 0] = False
    with torch.inference_mode():
        assert torch.equal(beats.model(**batch, skip_cls=True).logits[read], beats.model(**batch).logits[read])


@pytest.mark.parametrize(
    ("work", "word"),
    [
        (lambda: embed(MIXED), "embedding"),
        (lambda: load_pipeline(DELINEATION, "waves")(MIXED[3]), "delineating"),
        (lambda: continue_recording(MIXED[3], beats=1), "generating"),
    ],
)
def test_long_work_shows_a_bar_on_a_terminal(monkeypatch, work, word):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr("ecg_lm.signal.threads.SECONDS_BEFORE_A_BAR", 0)
    work()
    assert word in screen.getvalue()


@pytest.mark.parametrize(("size", "rows"), [(None, [5]), (2, [2, 2, 1])])
def test_the_model_sees_batches_of_the_size_asked_for(beats, size, rows):
    assert [count for count, _ in batch_shapes(beats, [TWELVE[0]] * 5, batch_size=size)] == rows


def test_a_long_recording_does_not_pad_the_short_ones(beats):
    ((_, short),) = batch_shapes(beats, MIXED[3])
    assert (2, short) in batch_shapes(beats, [MIXED[3], MIXED[1], MIXED[3]])


def test_a_generator_is_read_a_batch_at_a_time(beats):
    read = count()
    endless = (TWELVE[0] for _ in read)
    assert len(list(islice(beats(endless, batch_size=2), 3))) == 3
    assert next(read) == 4


def test_a_bad_recording_is_named_and_costs_the_others_nothing(beats):
    with pytest.warns(EcgWarning, match="Recording 2: .*no such file"):
        first, bad, last = beats([TWELVE[0], "missing.hea", TWELVE[1]])
    assert bad is None
    assert_same([first, last], beats(TWELVE))
    with pytest.raises(EcgError, match="sampling rate is missing"):
        beats([TWELVE[0].signal, TWELVE[1].signal])
    with pytest.raises(EcgError, match="Recording 2: The sampling rate is missing"):
        beats.tokenizer([TWELVE[0], TWELVE[1].signal])


def test_threads_that_share_a_batch_keep_each_warning_with_its_recording(beats, monkeypatch):
    batch = [MIXED[3]] * 18
    flat = Recording(TWELVE[0].signal * (np.arange(12) != 7), 100, list(STANDARD_LEADS))
    batch[2] = batch[15] = flat
    results = []
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        with pytest.warns(EcgWarning, match="V2 is flat") as caught:
            results.append(beats(batch))
        assert [str(each.message).partition(":")[0] for each in caught] == ["Recording 3", "Recording 16"]
    assert results[0] == results[1]


@pytest.mark.parametrize("size", [0, -1, 2.5])
def test_a_batch_size_is_a_count(beats, size):
    with pytest.raises(EcgError, match="batch_size"):
        beats(TWELVE, batch_size=size)
