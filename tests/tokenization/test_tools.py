import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from tokenizers import Tokenizer

from ecg_lm import EcgError, EcgWaveTokenizer, vocabulary
from ecg_lm.models import build_model, set_embeddings
from tests.helpers import needs_gensim, synthetic


def test_count_vectors_in_a_grid_search():
    signals = [synthetic(10, (55, 130)[i % 2], seed=i)[0] for i in range(8)]
    steps = Pipeline([("counts", vocabulary.EcgCountVectorizer(250)), ("model", LogisticRegression())])
    search = GridSearchCV(steps, {"counts__clusters": [2, 3]}, cv=2, error_score="raise").fit(signals, [0, 1] * 4)
    assert search.best_score_ == 1


def test_counts_need_a_known_unit():
    x = synthetic(10)[0]
    counts = vocabulary.EcgCountVectorizer(250, vocabulary="wave-v2").fit([x])
    with pytest.raises(EcgError, match="unit="):
        counts.transform([x, 1000 * x])
    in_millivolts = counts.transform([x])
    np.testing.assert_allclose(counts.set_params(unit="uV").transform([1000 * x]), in_millivolts, atol=0.005)


@needs_gensim
def test_word2vec_starts_a_model(tokenizer, toy):
    learned = vocabulary.train_word2vec(tokenizer, [toy], 360, size=16, epochs=2)
    name = next(name for name in tokenizer.tokenize(toy, sampling_rate=360) if name.startswith("QRS"))
    assert [other[:3] for other, _ in learned.most_similar(name, 2) if other != name] == ["QRS"] * 2
    set_embeddings(model := build_model("cnn", tokenizer, "ab", embedding_size=16), learned.vectors)
    np.testing.assert_allclose(model.get_input_embeddings().weight.detach()[6:], learned.vectors[6:])


def test_bpe_shortens_and_loads_with_the_plain_library(tokenizer, toy, tmp_path):
    vocabulary.train_bpe(tokenizer, [toy], 360, merges=1000).save(str(tmp_path / "tokenizer.json"))
    plain, names = Tokenizer.from_file(str(tmp_path / "tokenizer.json")), tokenizer.tokenize(toy, sampling_rate=360)
    merged = plain.encode(" ".join(names)).ids
    assert len(merged) < 0.8 * len(names)
    assert plain.decode(merged).split() == [name for name in names if name != "[NOISE]"]


@pytest.mark.parametrize("plot", ["plot_gallery", "plot_map", "plot_elbow"])
def test_plots_draw_something(toy, plot):
    tokenizer = EcgWaveTokenizer.train([toy[:30000]], 360, clusters="elbow")
    figure = getattr(vocabulary, plot)(tokenizer, *(() if plot == "plot_elbow" else ([toy[:30000]], 360)))
    assert figure.axes[0].has_data()
