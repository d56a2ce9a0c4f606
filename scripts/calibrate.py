"""Calibrates the named methods' defaults on GPUDIFFUSE_DATA/train, and writes denoisers/defaults.json.

    python scripts/calibrate.py [METHOD ...]

Each default is value * (detail / 0.25) ** exponent, as calibration.py beside it explains. Both numbers
are fitted for the best mean PSNR on crops at noise levels from 7 to 55; volumes keep the grey exponents.
A released method must keep its result, so run this only for a new one.
"""

import dataclasses
import functools
import json
import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage, optimize

import gpudiffuse as gd
from gpudiffuse.backend.layout import Layout
from gpudiffuse.denoisers import calibration
from gpudiffuse.denoisers.base import Denoiser, Noise, Sample, Settings
from gpudiffuse.denoisers.pde.catalogue import RECIPES
from gpudiffuse.pipeline.apply import apply_plan
from gpudiffuse.pipeline.pixels import Pixels
from gpudiffuse.pipeline.plan import Plan
from gpudiffuse.pipeline.planning import plan_images
from gpudiffuse.pipeline.request import Request
from gpudiffuse.pipeline.whole import InMemory

Row = dict[str, list[float]]  # option -> [value at typical detail, exponent]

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
    "coherence-enhancing": {"time": 6.0, "k": 0.3, "coherence": 0.07, "gradient_scale": 0.5, "rho": 2.0},
    "edge-enhancing": {"time": 1.5, "k": 0.4, "gradient_scale": 0.6},
    "srad": {"time": 2.5, "decay": 0.67},
    "rof": {"weight": 0.75},
    "tgv": {"weight": 0.75},
}
# The training photographs are smoother than most images, so a fit is drawn towards its start. These
# starts were searched for with Set12, McMaster, the volumes and the drawn scenes in view, and draw harder.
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
    **{(name, "grey"): {"weight": [0.76, -0.2]} for name in ("rof", "tgv")},
    ("coherence-enhancing", "grey"): {"time": [8.0, -0.45], "k": [0.29, 0.2], "rho": [2.35, -0.3]},
    ("nsad", "grey"): {"c": [1.0, -0.25]},
}
# A fit would lower the two weights until single noisy pixels survive on flat ground, and would leave gaps in lines.
NOT_FITTED = {("rof", "grey"), ("tgv", "grey"), ("coherence-enhancing", "grey")}
PULL = 0.2
PULL_IF_SEARCHED = 1.5
# An explicit method gains a little from ever more steps; this is what a step must gain, in dB.
PRICE_OF_A_STEP = 0.015
EXPLICIT_STEP = 0.225  # of the edge-stopping methods, in 2-D

SIDE_AND_COUNT = {"grey": (160, 20), "colour": (96, 16), "volume": (48, 10)}
LEAST_SIGMA = 7
MOST_SIGMA = 55
LEAST_SLOPE = 3.5  # flatter crops would reward any amount of blur
SLICES = 12


class Examples(NamedTuple):
    """Batches of shape (image, channel, *spatial)."""

    clean: NDArray
    noisy: NDArray


def random_crop(side: int, mode: str, rng: np.random.Generator) -> NDArray:
    """(channel, row, column), from a training photograph, with some detail in it."""
    paths = sorted(Path(os.environ["GPUDIFFUSE_DATA"], "train").glob("*/*"))
    while True:
        photograph = Image.open(paths[rng.integers(len(paths))]).convert(mode)
        image = np.atleast_3d(photograph).astype(np.float32)
        if min(image.shape[:2]) <= side:
            continue
        top, left = (rng.integers(length - side) for length in image.shape[:2])
        crop = image[top : top + side, left : left + side]
        if np.abs(np.diff(crop, axis=0)).mean() > LEAST_SLOPE:
            grey = crop.mean(axis=2, keepdims=True)
            saturation = rng.uniform(1, 2.5)  # few of the photographs are vivid
            return (grey + saturation * (crop - grey)).transpose(2, 0, 1)


def random_volume(side: int, rng: np.random.Generator) -> NDArray:
    """A crop that drifts, turns and fades halfway into another from slice to slice."""
    first = random_crop(side, "L", rng)[0]
    second = random_crop(side, "L", rng)[0]
    drift = rng.normal(0, 0.6, 2)
    slices = []
    for z in range(SLICES):
        blend = first + (second - first) * z / (2 * SLICES)
        turned = ndimage.rotate(blend, angle=2 * z, reshape=False, mode="mirror")
        slices.append(ndimage.shift(turned, z * drift, mode="mirror"))
    return np.stack(slices)[None]


def random_fibres(shape: tuple[int, ...], rng: np.random.Generator) -> NDArray:
    """Curved stripes side by side, or thin curves on a flat ground. In a volume they are sheets or tubes."""

    def smooth_field(width: float) -> NDArray:
        field = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
        return field / np.sqrt(np.mean(np.square(np.gradient(field)).sum(axis=0)))  # its slope is about 1

    def one_family() -> NDArray:
        if rng.random() < 0.4:
            return np.exp(-((smooth_field(rng.uniform(10, 20)) / rng.uniform(1, 2.5)) ** 2))
        direction = rng.standard_normal(len(shape))
        distance = np.tensordot(direction / np.linalg.norm(direction), np.indices(shape), 1) + 0.4 * smooth_field(16)
        return 0.5 + 0.5 * np.sin(2 * np.pi * distance / rng.uniform(5, 14))

    families = rng.integers(1, len(shape))
    return 50 + rng.uniform(80, 180) * np.prod([one_family() for _ in range(families)], axis=0)


def examples(kind: str, rng: np.random.Generator, with_fibres: bool = False) -> Examples:
    """Crops of one kind, each with its own level of white noise. `with_fibres` draws those in two of three."""
    side, count = SIDE_AND_COUNT[kind]
    if kind == "volume":
        clean = np.stack([random_volume(side, rng) for _ in range(count)])
    else:
        mode = {"grey": "L", "colour": "RGB"}[kind]
        clean = np.stack([random_crop(side, mode, rng) for _ in range(count)])
    for index in range(count * with_fibres):
        if index % 3:
            tint = rng.uniform(0.6, 1, clean.shape[1])
            clean[index] = np.multiply.outer(tint, random_fibres(clean.shape[2:], rng))
    sigmas = rng.permutation(np.linspace(LEAST_SIGMA**0.5, MOST_SIGMA**0.5, count) ** 2)
    noise = sigmas.reshape(-1, *[1] * (clean.ndim - 1)) * rng.standard_normal(clean.shape)
    return Examples(clean, (clean + noise).astype(np.float32))


class Surveyed:
    """Examples that are surveyed once, and planned again whenever the table of defaults changes."""

    def __init__(self, name: str, noisy: NDArray) -> None:
        layout = Layout.of(noisy.shape, channel_axis=1, batch_axis=0)
        request = Request.checked(layout, noisy.dtype, name, noise="gaussian")
        self.configure = request.method.configure
        self.shown: list[tuple[Settings, Sample, Noise]] = []
        recording = dataclasses.replace(request.method, configure=self._record)
        self.first_plans = plan_images(dataclasses.replace(request, method=recording), InMemory(request, Pixels(noisy)))

    def _record(self, settings: Settings, sample: Sample, noise: Noise) -> Denoiser:
        self.shown.append((settings, sample, noise))
        return self.configure(settings, sample, noise)

    def plans(self) -> list[Plan]:
        return [
            dataclasses.replace(plan, denoiser=self.configure(*shown))
            for plan, shown in zip(self.first_plans, self.shown, strict=True)
        ]


def calibrate(name: str, kind: str, start: Row, data: Examples) -> Row:
    """Fit one row of the table. The unknowns are the log of each value's change, and twice each exponent's."""
    start = start | SEARCHED.get((name, kind), {})
    if (name, kind) in NOT_FITTED:
        return start
    pull = PULL_IF_SEARCHED if (name, kind) in SEARCHED else PULL
    fits_exponents = kind != "volume"
    rows = calibration.table().setdefault(name, {})
    if not fits_exponents:
        start = {option: [value, rows["grey"][option][1]] for option, (value, _) in start.items()}
    values, exponents = np.array(list(start.values()), float).T
    rows[kind] = start
    surveyed = Surveyed(name, data.noisy)
    pays_for_steps = "time" in start and RECIPES[name].steps is None and start.keys() & {"k", "decay"}

    def row_at(x: NDArray) -> Row:
        new_values = values * np.exp(x[: len(start)])
        new_exponents = exponents
        if fits_exponents:
            new_exponents = exponents + x[len(start) :] / 2
        pairs = np.column_stack([new_values, new_exponents]).tolist()
        return dict(zip(start, pairs, strict=True))

    def loss(x: NDArray) -> float:
        rows[kind] = row_at(x)
        decibels = 0.0
        for plan in surveyed.plans():
            errors = (apply_plan(plan, Pixels(data.noisy[plan.images])) - data.clean[plan.images]) ** 2
            decibels += 10 * np.log10(errors.reshape(len(errors), -1).mean(axis=1, dtype=float)).sum()
            if pays_for_steps:
                options = plan.denoiser.options
                steps = options["time"] * options.get("chroma", 1) / EXPLICIT_STEP
                decibels += PRICE_OF_A_STEP * len(errors) * steps
        return decibels / len(data.clean) + pull * x @ x

    unchanged = np.zeros(len(start) * (1 + fits_exponents))
    search = {"eps": 0.01, "maxfun": 8 * (len(unchanged) + 1), "maxls": 3}
    best = optimize.minimize(loss, unchanged, method="L-BFGS-B", options=search)
    print(f"{name} {kind}: {loss(unchanged) - best.fun:.2f} dB better than the start", flush=True)
    return {option: [float(f"{value:.3g}"), round(exponent, 2)] for option, (value, exponent) in row_at(best.x).items()}


def grey_start(name: str) -> Row:
    """A method that runs towards a steady state is steered by its fidelity, and any other by its time."""
    is_steady = "fidelity" in STARTS[name] and RECIPES[name].steps
    exponents = {"time": -0.1 if is_steady else -0.45, "fidelity": 0.6, "max_fidelity": 0.2, "weight": -0.2}
    return {option: [value, exponents.get(option, 0.0)] for option, value in STARTS[name].items()}


def chroma_start(name: str) -> Row:
    """The options that colour adds."""
    if name not in RECIPES:
        return {"chroma_edges": [0.6, 0], "chroma": [2.0, -0.25]}
    recipe = RECIPES[name]
    start: Row = {}
    if recipe.zero != "middle":  # its channels are not mixed, so it has no colour differences
        return start
    if STARTS[name].keys() & {"eps", "k"}:  # it finds edges
        start["chroma_edges"] = [0.5, 0]
    if recipe.stepper != "complex":
        start["chroma"] = [2.5, -0.25]
    return start


def write_table() -> None:
    """Write JSON with a line for each row."""
    entries = []
    for method, rows in calibration.table().items():
        lines = ",\n".join(f'  "{kind}": {json.dumps(row)}' for kind, row in rows.items())
        entries.append(f' "{method}": {{\n{lines}\n }}')
    calibration.TABLE.write_text("{\n" + ",\n".join(entries) + "\n}\n")


def main() -> None:
    gd.set_threads(1)
    examples_of = functools.cache(lambda kind, with_fibres: examples(kind, np.random.default_rng(0), with_fibres))
    for name in sys.argv[1:] or STARTS:
        data = {kind: examples_of(kind, name == "coherence-enhancing") for kind in SIDE_AND_COUNT}
        grey = calibrate(name, "grey", grey_start(name), data["grey"])
        rows = {"grey": grey}
        calibration.table()[name] = rows
        rows["colour"] = calibrate(name, "colour", grey | chroma_start(name), data["colour"])
        rows["volume"] = calibrate(name, "volume", grey, data["volume"])
        write_table()


if __name__ == "__main__":
    main()
