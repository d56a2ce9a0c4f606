"""An estimate that is saved as JSON or as a pickle comes back whole, and a damaged one is refused."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpudiffuse as gd
from gpudiffuse.cli import main
from tests.scenes import colour_picture, grey_picture, noisy

GREY = 200 * grey_picture("camera", 128) + 2
IMAGES = {
    "white": noisy(GREY),
    "counts": gd.noise.poisson(GREY, 3, seed=0),
    "colour": gd.noise.poisson(200 * colour_picture("astronaut", 128) + 2, 3, seed=0),
    "repeated": np.kron(noisy(GREY), np.ones((2, 2))),
    "a blank channel": np.dstack([gd.noise.poisson(GREY, 3, seed=0), 0 * GREY]),
    "blank": 0 * GREY,
}


@pytest.fixture(scope="module")
def stored():
    return gd.estimate_noise(IMAGES["colour"]).to_json()


@pytest.mark.parametrize("name", IMAGES)
def test_a_saved_estimate_denoises_the_same(name):
    image = IMAGES[name]
    estimate = gd.estimate_noise(image)
    for loaded in (gd.NoiseEstimate.from_json(estimate.to_json()), pickle.loads(pickle.dumps(estimate))):
        assert str(loaded) == str(estimate)
        np.testing.assert_allclose(gd.denoise(image, noise=loaded), gd.denoise(image), atol=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_editor_may_have_saved_it_another_way(stored, encoding):
    text = json.dumps(json.loads(stored), indent=1).replace("\n", "\r\n")
    assert gd.NoiseEstimate.from_json(text.encode(encoding)).to_json() == stored


def test_a_later_format_is_refused(stored):
    later = json.loads(stored) | {"version": 9}
    with pytest.raises(ValueError, match="format 9, from a later gpudiffuse"):
        gd.NoiseEstimate.from_json(json.dumps(later))
    with pytest.raises(ValueError, match="format 9, from a later gpudiffuse"):
        gd.NoiseEstimate.__new__(gd.NoiseEstimate).__setstate__(later)


@pytest.mark.parametrize(
    "text", ["", "[]", "{}", "null", '{"format": "gpudiffuse noise', '{"_format": 1}', b"\xff\x00\xfe"]
)
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match="cannot read the noise estimate"):
        gd.NoiseEstimate.from_json(text)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.data(), st.sampled_from(["missing", "text", [[[1]]], float("nan"), {"a": 1}]))
def test_a_damaged_field_is_refused(stored, choices, value):
    whole = json.loads(stored)
    part = choices.draw(st.sampled_from([whole, whole["profiles"][0], whole["summaries"][0]]))
    key = choices.draw(st.sampled_from(sorted(part)))
    part[key] = value
    if value == "missing":
        del part[key]
    with pytest.raises(ValueError, match="cannot read the noise estimate"):
        gd.NoiseEstimate.from_json(json.dumps(whole))


def test_the_command_takes_one_estimate_for_a_series(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    small = gd.noise.poisson(GREY[:40, :40], 3, seed=1)
    np.save("first.npy", IMAGES["counts"])
    np.save("small.npy", small)
    assert main(["estimate", "first.npy", "-o", "noise.json"]) == 0
    assert "poisson noise" in capsys.readouterr().out
    assert main(["denoise", "small.npy", "-o", "out.npy", "--noise", "noise.json", "--report", "log.jsonl"]) == 0
    np.testing.assert_allclose(np.load("out.npy"), gd.denoise(small, noise=gd.estimate_noise(IMAGES["counts"])))
    assert json.loads((tmp_path / "log.jsonl").read_text())["unsure"] is False

    saved = (tmp_path / "noise.json").read_bytes()
    assert main(["estimate", "small.npy", "-o", "noise.json"]) != 0
    assert main(["estimate", "small.npy", "-o", "small.npy", "--overwrite"]) != 0
    assert (tmp_path / "noise.json").read_bytes() == saved
    assert np.array_equal(np.load("small.npy"), small)
