"""What a recording has shown so far, at several scales of time and with no limit of length."""

import numpy as np

from ...signal.jit import compiled

# What is kept of the past at each step: nothing but the last, about four, about thirty, and everything.
DECAYS = np.array([0.0, 0.75, 0.97, 1.0], np.float32)
SHORT_SCALE = 1


@compiled
def earlier_counts(series: np.ndarray, tokens: np.ndarray, wanted: np.ndarray, size: int) -> np.ndarray:
    """`(wanted steps, DECAYS, size)`: how often each of a field's tokens came in the earlier steps of a step's series.

    Args:
        series: `(steps,)`, numbered from 0.
        tokens: `(steps,)`, counted from the field's first. One outside the field is passed over.
        wanted: `(steps,)`.
        size: Of the field.
    """
    counts = np.zeros((series.max() + 1, len(DECAYS), size), np.float32)
    out = np.empty((wanted.sum(), len(DECAYS), size), np.float32)
    row = 0
    for step in range(len(series)):
        own = counts[series[step]]
        if wanted[step]:
            for scale in range(len(DECAYS)):
                for token in range(size):
                    out[row, scale, token] = own[scale, token]
            row += 1
        if 0 <= tokens[step] < size:
            for scale in range(len(DECAYS)):
                decay = DECAYS[scale]
                for token in range(size):
                    kept = own[scale, token] * decay
                    own[scale, token] = kept if kept > np.float32(1e-6) else np.float32(0)  # tiny numbers are slow
                own[scale, tokens[step]] += 1
    return out


@compiled
def earlier_means(series: np.ndarray, words: np.ndarray) -> np.ndarray:
    """From `(words, values)` to the means of the earlier words of each one's series, `(words, DECAYS * values)`."""
    size = words.shape[1]
    means = np.zeros((series.max() + 1, len(DECAYS) * size), np.float32)
    weights = np.zeros((len(means), len(DECAYS)), np.float32)
    out = np.empty((len(words), means.shape[1]), np.float32)
    for word in range(len(words)):
        own = means[series[word]]
        for scale in range(len(DECAYS)):
            weight = weights[series[word], scale] * DECAYS[scale] + np.float32(1)
            weights[series[word], scale] = weight
            for column in range(size):
                at = scale * size + column
                out[word, at] = own[at]
                own[at] += (words[word, column] - own[at]) / weight
    return out
