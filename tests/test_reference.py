from benchmarks.reference import PAGE, reference


def test_the_reference_is_current():
    page = reference()
    assert "### `ecg-lm analyze`" in page
    assert "`read_recording(path, sampling_rate=None" in page
    assert PAGE.read_text(encoding="utf-8") == page, "Run `python -m benchmarks.reference`."
