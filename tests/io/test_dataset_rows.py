import numpy as np
import pytest
from datasets import Array2D, Dataset, Features, Value

from ecg_lm import EcgError
from ecg_lm.io.memory import numpy_rows
from ecg_lm.io.read import as_recording
from tests.helpers import twelve_leads


def test_nested_lists_keep_their_values_order_and_gaps():
    arrays = [np.arange(12.0).reshape(6, 2).tolist(), [[1.0, None, 3.0]] * 4]
    rows = numpy_rows(Dataset.from_dict({"array": arrays, "sampling_rate": [100, 250]}).select([1, 0]))
    assert [row["sampling_rate"] for row in rows] == [250, 100]
    np.testing.assert_array_equal(rows[0]["array"], [[1, np.nan, 3]] * 4)
    np.testing.assert_array_equal(rows[1]["array"], arrays[0])


def test_ragged_rows_are_named():
    rows = numpy_rows(Dataset.from_dict({"array": [[[1.0, 2.0, 3.0], [4.0]]]}))
    with pytest.raises(EcgError, match="differ in length"):
        as_recording(rows[0], 100)


@pytest.mark.parametrize("batched", [True, False])
@pytest.mark.parametrize("typed", [True, False])
def test_map_takes_the_signals_from_arrow(tokenizer, batched, typed):
    signals = [twelve_leads(seed=seed).astype(np.float32) for seed in range(3)]
    features = Features({"array": Array2D((None, 12), "float32"), "sampling_rate": Value("int64")})
    rows = Dataset.from_dict({"array": signals, "sampling_rate": [100] * 3}, features if typed else None)

    def tokenize(given):
        encoding = tokenizer(given)
        assert "array" in given.keys_to_format  # it never became lists
        return encoding

    mapped = rows.select([2, 1]).map(tokenize, batched=batched, new_fingerprint="tokens")
    assert mapped["input_ids"][:] == tokenizer(signals[:0:-1], sampling_rate=100)["input_ids"]
