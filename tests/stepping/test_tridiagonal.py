import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_banded

import gpudiffuse as gd


def system(rng, shape, dtype=float):
    lower, upper, rhs = rng.uniform(-1, 1, (3, *shape))
    return [part.astype(dtype) for part in (lower, (2.02 + rng.random(shape)) * rng.choice([-1, 1], shape), upper, rhs)]


def by_lapack(parts, axis):
    lower, diag, upper, rhs = (np.moveaxis(part.astype(float), axis, -1) for part in parts)
    out = np.empty_like(rhs)
    for line in np.ndindex(rhs.shape[:-1]):
        out[line] = solve_banded((1, 1), [np.roll(upper[line], 1), diag[line], np.roll(lower[line], -1)], rhs[line])
    return np.moveaxis(out, -1, axis)


def solved(place, parts, axis, algorithm):
    given = [place.put(part) for part in parts]
    engine = "array" if place.engine == "array" else "auto"
    return place.fetch(gd.solve_tridiagonal(*given, axis=axis, algorithm=algorithm, engine=engine), given[3])


@pytest.mark.parametrize("algorithm", ["auto", "thomas", "cyclic"])
@pytest.mark.parametrize("shape", [(1,), (2,), (37,), (2, 1), (19, 33), (3, 70, 5), (16, 2, 64)], ids=str)
def test_matches_lapack_on_every_axis(place, rng, shape, algorithm):
    for dtype, tolerance in ((np.float64, 1e-12), (np.float32, 1e-5)):
        parts = system(rng, shape, dtype)
        for axis in range(len(shape)):
            result = solved(place, parts, axis, algorithm)
            assert result.dtype == dtype
            np.testing.assert_allclose(result, by_lapack(parts, axis), atol=tolerance)


@pytest.mark.parametrize(("shape", "axis"), [((2, 70001), 1), ((66000, 3), 0)])
def test_very_long_lines(place, rng, shape, axis):
    lower, _, upper, rhs = system(rng, shape)
    # Barely dominant, so that distant parts of a line really depend on each other.
    parts = [-1 - lower / 100, 2.001 + (lower + upper) / 100, -1 - upper / 100, rhs]
    algorithm = "cyclic" if place.engine == "array" else "auto"
    np.testing.assert_allclose(solved(place, parts, axis, algorithm), by_lapack(parts, axis), atol=1e-8)


@pytest.mark.parametrize("algorithm", ["thomas", "cyclic"])
def test_the_corners_outside_the_matrix_are_ignored(place, rng, algorithm):
    parts = system(rng, (5, 20))
    expected = by_lapack(parts, 1)
    parts[0][:, 0] = parts[2][:, -1] = np.nan
    np.testing.assert_allclose(solved(place, parts, 1, algorithm), expected, atol=1e-12)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.integers(0, 2), st.sampled_from(["auto", "cyclic"]))
def test_any_shape_and_memory_order(shape, axis, algorithm):
    parts = [np.asfortranarray(part)[::-1] for part in system(np.random.default_rng(1), shape)]
    axis %= len(shape)
    np.testing.assert_allclose(gd.solve_tridiagonal(*parts, axis, algorithm), by_lapack(parts, axis), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lower": np.ones(3)}, "lower must have the shape of rhs"),
        ({"axis": 1}, "axis must name"),
        ({"algorithm": "lu"}, "algorithm must be one of"),
        ({"diag": np.zeros(4)}, "singular"),
        ({"algorithm": "cyclic", "engine": "compiled"}, "CUDA only"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"lower": np.ones(4), "diag": np.full(4, 3.0), "upper": np.ones(4), "rhs": np.ones(4)} | change
    with pytest.raises(ValueError, match=message):
        gd.solve_tridiagonal(**arguments)
