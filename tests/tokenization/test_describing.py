"""Tokens in ms, mV and waves."""

import numpy as np
import pytest

from ecg_lm import EcgError
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.models.loading import load_tokenizer
from tests.helpers import ROOT, synthetic, twelve_leads

X, PEAKS = synthetic(20)
V2, ELP = load_tokenizer("wave-v2"), load_tokenizer("wave-elp")
FORMAT_1 = load_tokenizer(ROOT / "tests/saved/v2-stored/tokenizers/first")


def described(tokenizer, x=X, rate=250):
    return tokenizer.describe(tokenizer(x, sampling_rate=rate, return_tensors="pt")["input_ids"])


@pytest.mark.parametrize("tokenizer", [V2, FORMAT_1], ids=["v2", "format 1"])
def test_intervals_are_in_ms(tokenizer):
    rr = described(tokenizer).query("field == 'RR'")
    assert set(zip(rr["wave"], rr["unit"], strict=True)) == {("rhythm", "ms")}
    np.testing.assert_allclose(rr["value"], np.diff(PEAKS, prepend=np.nan) * 4, rtol=0.025)


def test_each_lead_has_its_size_in_mv_and_its_components_by_wave():
    x = twelve_leads(rate=500)
    table = described(V2, x, 500)
    assert list(table) == ["token", "lead", "wave", "field", "value", "unit"]
    template = table[table.index >= table.query("field == 'USUAL'").index[0]]
    sizes = template.query("field == 'SIZE' and unit == 'mV'").set_index("lead")["value"]
    np.testing.assert_allclose(sizes[list(STANDARD_LEADS)], np.ptp(x[500:1000], axis=0), rtol=0.25)
    assert template.query("lead == 'V2' and unit == 'SD'")["wave"].value_counts().to_dict() == {
        "QRS": 14,
        "T": 9,
        "P": 5,
    }
    assert table.query("field == 'RR' or token == '[SEP]'")["lead"].isna().all()


def test_clusters_are_named_by_their_wave():
    table = described(ELP).dropna(subset="field")
    assert table["wave"].tolist() == ["P", "QRS", "T"] * len(PEAKS)
    assert table["token"].tolist() == [f"{row.wave}{row.value:.0f}" for row in table.itertuples()]


@pytest.mark.parametrize("tokenizer", [V2, ELP, FORMAT_1], ids=["v2", "elp", "format 1"])
def test_a_whole_vocabulary_is_listed(tokenizer):
    table = tokenizer.describe(range(len(tokenizer)))
    assert (table["value"].isna() == table["token"].str.contains(r"\[|\?|LEAD_")).all()
    assert tokenizer.describe([]).empty


@pytest.mark.parametrize(("maker", "reader"), [(V2, ELP), (ELP, V2), (FORMAT_1, V2)])
def test_ids_of_another_vocabulary_are_refused(maker, reader):
    with pytest.raises(EcgError, match="tokenizer that made"):
        reader.describe(maker(X, sampling_rate=250)["input_ids"])
