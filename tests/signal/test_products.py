import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecg_lm.signal.products import MARGIN, add_product, packed, residual_layer


def _random(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def multiply(x, matrix):
    wide = packed(matrix)
    out = np.zeros((len(x), wide.shape[1]), np.float32)
    add_product(x, wide, out)
    return out[:, : matrix.shape[1]]


@given(st.integers(1, 30), st.sampled_from([16, 48]), st.sampled_from([(-1, 0, 1), (-6, -3, 2)]))
def test_a_layer_is_what_its_plain_lines_say(steps, channels, taps):
    states = np.pad(_random(steps, channels), ((MARGIN, MARGIN), (0, 0)))
    arguments = (states, _random(3, channels, channels), _random(channels), np.array(taps))
    found, expected = np.zeros_like(states), np.zeros_like(states)
    residual_layer(*arguments, found)
    residual_layer.py_func(*arguments, expected)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert not found[MARGIN + steps :].any()


@given(st.integers(1, 30), st.integers(1, 50), st.integers(1, 50))
def test_a_product_is_numpys_and_a_row_stands_alone(rows, depth, width):
    x, matrix = _random(rows, depth), _random(depth, width)
    found = multiply(x, matrix)
    np.testing.assert_allclose(found, x @ matrix, atol=1e-4)
    np.testing.assert_array_equal(multiply(x[-1:], matrix), found[-1:])


@pytest.mark.parametrize("add", [add_product, add_product.py_func])
def test_only_the_given_rows_change(add):
    x, matrix, before = _random(11, 5), _random(5, 32), _random(20, 32)
    out = before.copy()
    add(x, matrix, out[2:13])
    before[2:13] += x @ matrix
    np.testing.assert_allclose(out, before, atol=1e-5)


@pytest.mark.parametrize("shapes", [((4, 3), (5, 16), (4, 16)), ((4, 5), (5, 16), (3, 16)), ((4, 5), (5, 8), (4, 8))])
def test_shapes_that_do_not_fit_are_refused(shapes):
    with pytest.raises(ValueError, match="do not fit"):
        add_product(*(_random(*shape) for shape in shapes))
