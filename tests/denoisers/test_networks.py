"""A network must be of the size that its spec and its kernel say."""

import json

import numpy as np
import pytest

import gpudiffuse as gd
from gpudiffuse.backend import cpu, signatures
from gpudiffuse.denoisers.learned import weights
from tests.scenes import noisy, photograph

IMAGE = noisy(photograph(20, 30))


@pytest.fixture
def widen(monkeypatch, tmp_path):
    """Gives the grey network 8 more filters that do nothing, and stores a spec with this many."""

    def install(stated_filters):
        with np.load(weights.ARCHIVE) as archive:
            arrays = dict(archive)
        for name, axes in {"analysis": [2], "pooling": [1, 2], "mixing": [1, 2], "synthesis": [1]}.items():
            arrays[f"grey/{name}"] = np.pad(arrays[f"grey/{name}"], [(0, 8 * (axis in axes)) for axis in range(3)])
        arrays["grey/spec"] = json.dumps(json.loads(str(arrays["grey/spec"])) | {"filters": stated_filters})
        np.savez(tmp_path / "weights.npz", **arrays)
        monkeypatch.setattr(weights, "ARCHIVE", tmp_path / "weights.npz")
        weights.load.cache_clear()

    yield install
    weights.load.cache_clear()


def test_a_wider_network_runs_on_arrays_and_is_refused_by_the_kernels(place, widen):
    expected = gd.denoise(IMAGE, sigma=15)
    widen(stated_filters=32)
    if place.engine == "array":
        np.testing.assert_allclose(place.denoise(IMAGE, sigma=15), expected, atol=1e-8)
    else:
        with pytest.raises(RuntimeError, match=r"no kernel was built for .*filters=32"):
            place.denoise(IMAGE, sigma=15)


def test_weights_that_contradict_their_spec_are_refused(widen):
    widen(stated_filters=24)
    with pytest.raises(RuntimeError, match="analysis weights of the network 'grey' have shape"):
        gd.denoise(IMAGE, sigma=15, engine="array")


def test_an_extension_from_before_the_header_changed_is_refused(monkeypatch, widen):
    if not cpu.extension():
        pytest.skip("the C++ extension was not built")
    widen(stated_filters=32)
    read = signatures.constants
    wider = {"channels": 1, "filters": 32}
    monkeypatch.setattr(signatures, "constants", lambda header, struct=None: wider if struct else read(header))
    with pytest.raises(RuntimeError, match="another size; the extension is out of date"):
        gd.denoise(IMAGE, sigma=15)
