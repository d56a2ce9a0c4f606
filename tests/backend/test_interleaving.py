"""Small frames in the lanes of the CPU's vectors, against each frame on the array engine."""

import numpy as np
import pytest

import gpudiffuse as gd
from gpudiffuse.backend import cpu, interleaving

pytestmark = pytest.mark.skipif(not cpu.extension(), reason="the C++ extension was not built")

FRAMES = 19  # more than any vector has lanes, and no multiple of them
PAPERS_METHODS = [name for name in gd.methods() if not name.startswith("learned") and name not in ("rof", "tgv")]


@pytest.fixture
def interleaved(monkeypatch):
    """How many frames each interleaved run had."""
    counts = []
    through_lanes = interleaving.through_lanes

    def counting(frames, *others):
        counts.append(len(frames))
        return through_lanes(frames, *others)

    monkeypatch.setattr(interleaving, "through_lanes", counting)
    return counts


def frames_of(shape, rng):
    """Frames of so little detail that they share a plan, but each with statistics of its own."""
    noise = rng.normal(size=(FRAMES, *shape))
    return 10 + noise * np.linspace(0.3, 0.9, FRAMES).reshape(-1, *[1] * len(shape))


def assert_as_on_the_array_engine(frames, method, **keywords):
    expected = gd.denoise(frames, method, sigma=1, batch_axis=0, engine="array", **keywords)
    for dtype, tolerance in ((np.float64, 1e-9), (np.float32, 2e-4)):
        result = gd.denoise(frames.astype(dtype), method, sigma=1, batch_axis=0, **keywords)
        np.testing.assert_allclose(result, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("method", PAPERS_METHODS)
def test_every_method_gives_each_frame_its_own_result(rng, interleaved, method):
    assert_as_on_the_array_engine(frames_of((11, 13), rng), method)
    if method in ("end-ccad", "perona-malik", "etvm", "nsad"):
        assert interleaved == [FRAMES, FRAMES]


@pytest.mark.parametrize("method", ["end-ccad", "perona-malik"])
@pytest.mark.parametrize("shape", [(2, 2), (40, 3), (35, 96), (21,), (9, 10, 3), (5, 6, 7)], ids=str)
def test_frames_of_any_shape(rng, interleaved, method, shape):
    assert_as_on_the_array_engine(frames_of(shape, rng), method)
    assert interleaved


@pytest.mark.parametrize("keywords", [{"spacing": (1, 2)}, {"stepper": "aos"}, {"smoothing": 9}], ids=str)
def test_options(rng, interleaved, keywords):
    assert_as_on_the_array_engine(frames_of((11, 13), rng), "end-ccad", **keywords)
    assert interleaved


def test_frames_that_differ_in_their_steps_or_have_holes_run_apart(rng, interleaved):
    frames = frames_of((11, 13), rng)
    assert_as_on_the_array_engine(frames, "end-ccad", tol=0.05)
    assert_as_on_the_array_engine(frames, "ccad", fidelity=rng.random((11, 13)))
    frames[:, 4, 5] = np.nan
    assert_as_on_the_array_engine(frames, "end-ccad")
    assert not interleaved
