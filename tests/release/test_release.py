"""Programs and data from a released version go on working. record.py made the fixtures."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import gpudiffuse as gd
from tests.release import interface, samples

RELEASE = Path(__file__).with_name("0.1.0")


def recorded(name):
    return json.loads((RELEASE / name).read_text(encoding="utf-8"))


OPTIONS = recorded("options.json")
ESTIMATES = recorded("estimates.json")
INTERFACE = recorded("interface.json")


@pytest.mark.parametrize("engine", ["auto", "array"])
@pytest.mark.parametrize("key", OPTIONS)
def test_the_papers_methods_keep_their_results(key, engine):
    method, kind = key.split("/")
    with np.load(RELEASE / "methods.npz") as arrays:
        image = arrays[f"input/{kind}"].astype(np.float64)
        expected = arrays[key]
    result = gd.denoise(image, method, sigma=samples.SIGMA, engine=engine, **OPTIONS[key])
    # The fixture is rounded to float32, whose step is 3e-5 at these values.
    np.testing.assert_allclose(result, expected, rtol=0, atol=3e-5)


@pytest.mark.parametrize("kind", samples.NOISE_KINDS)
def test_a_pickled_estimate_says_the_same_and_denoises_as_well(kind):
    loaded = pickle.loads((RELEASE / f"{kind}.pickle").read_bytes())
    then = ESTIMATES[kind]
    for estimate in (loaded, pickle.loads(pickle.dumps(loaded)), gd.NoiseEstimate.from_json(loaded.to_json())):
        now = samples.stated_by(estimate)
        assert (now["kind"], now["clipped"]) == (then["kind"], then["clipped"])
        for name, values in then["numbers"].items():
            np.testing.assert_allclose(now["numbers"][name], values, rtol=1e-9, err_msg=name)
        assert samples.gain_with(estimate, kind) > then["gain_db"] - 0.05


@pytest.fixture(scope="module")
def present():
    return interface.describe()


@pytest.mark.parametrize("key", [key for key in INTERFACE if not key.startswith("parameters")])
def test_no_name_is_gone(present, key):
    assert set(INTERFACE[key]) <= set(present[key])


@pytest.mark.parametrize("key", [key for key in INTERFACE if key.startswith("parameters")])
def test_every_call_still_binds(present, key):
    then = INTERFACE[key]
    now = present[key]
    positional = [parameter for parameter in then if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(parameter in now for parameter in then)
    added = [parameter for parameter in now if parameter not in then]
    assert all(default is not None for _, _, default in added)
