import numpy as np
import pandas as pd

from ecg_lm import Recording
from tests.helpers import errors, synthetic

X, PEAKS = synthetic(20)


def test_it_takes_what_the_pipelines_take(analyzer):
    both = np.stack([-0.5 * X, X], axis=1)
    frame = pd.DataFrame({"time": np.arange(len(X)) / 250, "V1": both[:, 0], "II": both[:, 1]})
    names = {"sampling_rate": 250, "leads": ["V1", "II"]}
    analyses = [
        analyzer(frame),
        analyzer(both.T, **names),
        *analyzer(np.stack([both.T, both.T]), **names),
        *analyzer([Recording(both, 250, ["V1", "II"]), {"array": both, **names}]),
        next(analyzer((both for _ in range(10**9)), **names)),
    ]
    assert [analysis.lead.leads for analysis in analyses] == [["II"]] * 7
    assert [errors(PEAKS, analysis.tokens.peaks, 250) for analysis in analyses] == [0] * 7


def test_a_few_seconds_give_what_can_be_said(analyzer):
    summary = analyzer(X[:1000], 250).summary()
    assert (summary["beats"], round(summary["heart_rate_bpm"], -1), summary["episodes"]) == (5, 70, [])
    assert summary["holter"]["heart_rate"]["lowest"] is None
    assert set(summary["hrv"].values()) == {4, None}
