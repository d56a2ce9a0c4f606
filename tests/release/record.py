"""Records what a release does, as the fixtures that test_release.py holds every later version to.

    python -m tests.release.record FOLDER

Run it once, with the release itself installed. The files in 0.1.0/ come from commit e74fb11.
Never record them again: a test that fails against them has found a break.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np

import gpudiffuse as gd
from tests.release import interface, samples


def record_methods(folder):
    """Each of the papers' methods, with sigma and all of its calibrated options given."""
    arrays = {}
    options = {}
    for kind, image in samples.method_inputs().items():
        arrays[f"input/{kind}"] = image
        for method in (name for name in gd.methods() if not name.startswith("learned")):
            key = f"{method}/{kind}"
            options[key] = gd.explain(image, method, sigma=samples.SIGMA).options
            result = gd.denoise(image.astype(np.float64), method, sigma=samples.SIGMA, **options[key])
            arrays[key] = result.astype(np.float32)
    np.savez_compressed(folder / "methods.npz", **arrays)
    lines = [f" {json.dumps(key)}: {json.dumps(values)}" for key, values in options.items()]
    (folder / "options.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def record_estimates(folder):
    """Pickled estimates, with what they said and how well they denoised another frame."""
    facts = {}
    for kind in samples.NOISE_KINDS:
        estimate = gd.estimate_noise(samples.frame(kind, seed=0).noisy)
        (folder / f"{kind}.pickle").write_bytes(pickle.dumps(estimate, protocol=4))
        facts[kind] = samples.stated_by(estimate) | {"gain_db": samples.gain_with(estimate, kind)}
    (folder / "estimates.json").write_text(json.dumps(facts, indent=1) + "\n", encoding="utf-8")


def record_interface(folder):
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in interface.describe().items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir()
    record_methods(target)
    record_estimates(target)
    record_interface(target)
