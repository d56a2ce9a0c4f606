"""Calibrates the named methods' defaults on GPUDIFFUSE_DATA/train, and writes recipes/defaults.json.

    python scripts/calibrate.py [METHOD ...]

Each default is value * (detail / 0.25) ** exponent, as recipes/defaults.py explains. Both numbers are
fitted for the best mean PSNR on crops at noise levels from 7 to 55; volumes keep the grey exponents.
A released method must keep its result, so run this only for a new one.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage, optimize

import gpudiffuse as gd
from gpudiffuse.backend.layout import Layout
from gpudiffuse.pipeline import plan as planning
from gpudiffuse.pipeline.apply import apply_plan
from gpudiffuse.pipeline.pixels import Pixels
from gpudiffuse.pipeline.request import Request
from gpudiffuse.pipeline.whole import plan_whole
from gpudiffuse.recipes import defaults

STARTS = {
    "end-ccad": {"time": 2.4, "q": 1.5, "eps": 0.17, "fidelity": 0.4, "max_fidelity": 3.9},
    "ccad": {"time": 3.0, "q": 1.7, "eps": 0.3, "fidelity": 0.4},
    "tv": {"time": 1.2, "eps": 0.15, "fidelity": 0.4},
    "perona-malik": {"time": 1.5, "k": 1.0},
    "itv": {"time": 2.0, "eps": 0.3, "fidelity": 0.4},
    "variable-p": {"time": 1.3, "g0": 0.2, "g1": 0.8, "eps": 0.3, "fidelity": 0.2},
    "etvm": {"time": 2.0, "omega": 0.4, "eps": 0.3, "fidelity": 0.2, "max_fidelity": 1.5, "a_max": 4.0},
    "curvature": {"time": 1.0, "eps": 0.3},
    "speckle-tv": {"time": 2.0, "scale": 0.4, "eps": 0.3, "fidelity": 0.4},
    # A higher ceiling gains 0.1 dB, but then a huge image's result depends on the peak found in its sample.
    "nsad": {"time": 3.7, "c": 1.0, "alpha": 0.13, "eps": 0.2, "fidelity": 0.35, "max_fidelity": 3.5},
    "itv-tfr": {"time": 3.0, "eps": 0.3, "fidelity": 0.4, "max_fidelity": 3.0},
    "charbonnier": {"time": 2.5, "k": 0.35, "fidelity": 0.05},
    "charbonnier-smoothed": {"time": 2.0, "k": 0.3, "fidelity": 0.05, "presmoothing": 0.4},
    "heat": {"time": 0.5},
    "directed": {"time": 1.0},
    "complex": {"time": 0.5},
    "hyperbolic": {"time": 0.8, "fidelity": 0.3},
    "hyperbolic-drift": {"time": 0.6},
    "stochastic": {"time": 2.0},
}
# The training photographs are smoother than most images, so a fit is drawn towards its start. These
# starts were searched for with Set12, McMaster and the volumes in view, and draw harder.
SEARCHED = {
    ("end-ccad", "grey"): {},
    ("end-ccad", "colour"): {
        "time": [1.4, -0.1],
        "q": [1.4, 0],
        "eps": [0.16, 0],
        "fidelity": [0.5, 0.6],
        "max_fidelity": [3.4, 0.2],
        "chroma_edges": [0.7, 0],
        "chroma": [2.5, -0.25],
    },
    ("end-ccad", "volume"): {
        "time": [1.2, 0],
        "q": [1.35, 0],
        "eps": [0.35, 0],
        "fidelity": [0.85, 0],
        "max_fidelity": [30, 0],
    },
    ("nsad", "grey"): {"c": [1.0, -0.25]},
}
# An explicit method gains a little from ever more steps; this is what a step must gain, in dB.
PRICE_OF_A_STEP = 0.015


def examples(kind, rng):
    """(clean, noisy) batches. Volumes are crops that drift, turn and fade into another from slice to slice."""
    paths = sorted(Path(os.environ["GPUDIFFUSE_DATA"], "train").glob("*/*"))
    size, count = {"grey": (160, 20), "colour": (96, 16), "volume": (48, 10)}[kind]

    def crop():
        while True:
            image = Image.open(paths[rng.integers(len(paths))]).convert("RGB" if kind == "colour" else "L")
            image = np.atleast_3d(image).astype(np.float32)
            if min(image.shape[:2]) <= size:
                continue
            y, x = (rng.integers(n - size) for n in image.shape[:2])
            patch = image[y : y + size, x : x + size]
            if np.abs(np.diff(patch, axis=0)).mean() > 3.5:  # flat crops would reward any amount of blur
                grey = patch.mean(axis=2, keepdims=True)
                return (grey + rng.uniform(1, 2.5) * (patch - grey)).transpose(2, 0, 1)  # few are saturated

    def volume():
        first, second, drift = crop()[0], crop()[0], rng.normal(0, 0.6, 2)
        blends = (first + (second - first) * z / 24 for z in range(12))
        turned = (ndimage.rotate(blend, 2 * z, reshape=False, mode="mirror") for z, blend in enumerate(blends))
        return np.stack([ndimage.shift(image, z * drift, mode="mirror") for z, image in enumerate(turned)])[None]

    clean = np.stack([volume() if kind == "volume" else crop() for _ in range(count)])
    sigmas = rng.permutation(np.linspace(7**0.5, 55**0.5, count) ** 2).reshape(-1, *[1] * (clean.ndim - 1))
    return clean, (clean + sigmas * rng.standard_normal(clean.shape)).astype(np.float32)


def calibrate(name, kind, start, data):
    clean, noisy = data
    start, pull = start | SEARCHED.get((name, kind), {}), 1.5 if (name, kind) in SEARCHED else 0.2
    request = Request.checked(Layout.of(clean.shape, 1, 0), noisy.dtype, name, noise="gaussian")
    options, fit_exponents = list(start), kind != "volume"
    if not fit_exponents:
        start = {option: [start[option][0], defaults.table()[name]["grey"][option][1]] for option in options}
    values, exponents = np.array([start[option] for option in options], float).T

    # Survey once, and keep what is needed to redo the rest of the plan for each trial.
    defaults.table().setdefault(name, {})[kind] = start
    groups, with_method = [], planning._with_method
    planning._with_method = lambda *arguments: groups.append(arguments) or arguments[0]
    plan_whole(request, Pixels(noisy))
    planning._with_method = with_method

    def table(x):
        slopes = exponents + x[len(options) :] / 2 if fit_exponents else exponents
        fitted = zip(options, values * np.exp(x[: len(options)]), slopes, strict=True)
        return {option: [float(value), float(slope)] for option, value, slope in fitted}

    def loss(x):
        defaults.table()[name][kind], total = table(x), 0.0
        for plan in (with_method(*group) for group in groups):
            errors = (apply_plan(plan, Pixels(noisy[plan.images])) - clean[plan.images]) ** 2
            total += 10 * np.log10(errors.reshape(len(errors), -1).mean(axis=1, dtype=float)).sum()
            if defaults.METHODS[name].steps is None and "k" in options:
                total += PRICE_OF_A_STEP * len(errors) * plan.values["time"] * plan.values.get("chroma", 1) / 0.225
        return total / len(clean) + pull * x @ x

    zero = np.zeros(len(options) * (1 + fit_exponents))
    best = optimize.minimize(
        loss, zero, method="L-BFGS-B", options={"eps": 0.01, "maxfun": 8 * (len(zero) + 1), "maxls": 3}
    )
    print(f"{name} {kind}: {loss(zero) - best.fun:.2f} dB better than the start", flush=True)
    return {option: [float(f"{value:.3g}"), round(slope, 2)] for option, (value, slope) in table(best.x).items()}


def main():
    gd.set_threads(1)
    data = {kind: examples(kind, np.random.default_rng(0)) for kind in ("grey", "colour", "volume")}
    for name in sys.argv[1:] or STARTS:
        # A method that runs towards a steady state is steered by its fidelity, and any other by its time.
        steady = defaults.METHODS[name].steps and "fidelity" in STARTS[name]
        exponents = {"time": -0.1 if steady else -0.45, "fidelity": 0.6, "max_fidelity": 0.2}
        start = {option: [value, exponents.get(option, 0.0)] for option, value in STARTS[name].items()}
        grey = calibrate(name, "grey", start, data["grey"])
        chroma = {"chroma_edges": [0.5, 0]} if "eps" in grey or "k" in grey else {}
        chroma |= {"chroma": [2.5, -0.25]} if name != "complex" else {}
        chroma = chroma if defaults.METHODS[name].zero == "middle" else {}
        rows = defaults.table()[name] = {"grey": grey}
        rows["colour"] = calibrate(name, "colour", grey | chroma, data["colour"])
        rows["volume"] = calibrate(name, "volume", grey, data["volume"])
        entries = (
            f' "{method}": {{\n' + ",\n".join(f'  "{kind}": {json.dumps(row)}' for kind, row in rows.items()) + "\n }"
            for method, rows in defaults.table().items()
        )
        defaults.TABLE.write_text("{\n" + ",\n".join(entries) + "\n}\n")


if __name__ == "__main__":
    main()
