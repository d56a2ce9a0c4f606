"""What can be counted of the CUDA path without a card. Prints one JSON object; docs/gpu.md explains its keys.

python benchmarks/gpu_counts.py

It needs the extras test and nvrtc, and g++ on x86-64 Linux.
"""

import contextlib
import functools
import inspect
import json
import re
import sys
import time
from pathlib import Path

import array_api_strict as strict
import numpy as np
import pytest
from common import noisy, seconds, stripes

import gpudiffuse as gd
from gpudiffuse.backend.signatures import loops

sys.path.insert(0, str(Path(__file__).parents[1]))  # the emulator and the compiler are those of the tests
import cuda_code

from tests.emulator import device, traffic

METHODS = ("learned", "end-ccad")
LARGE = (2048, 2048)
VOLUME = (128, 128, 128)
MOST_BLOCKS_OF_PATCHES = 4096  # in a launch; the whole images below take more


def scene(shape, sigma=0.1, seed=0):
    return noisy(0.5 * stripes(shape), seed, sigma)


@contextlib.contextmanager
def installed(emulator):
    emulator.dirt = 0  # what no kernel wrote must lie in the scene's range, or it is taken for divergence
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        yield emulator.install(patch)


class Counting(device.Emulator):
    """Runs only the kernels that the sensor's summary needs, as they steer the rest. All would take minutes."""

    def launch(self, expression, blocks, *arguments):
        if re.search("MeasureBlocks|Halve|Mix", expression) and blocks <= MOST_BLOCKS_OF_PATCHES:
            super().launch(expression, blocks, *arguments)


def smooth_scene(shape):
    rows, columns = np.indices(shape, np.float32)
    return 0.5 + 0.2 * np.sin(rows / 23) * np.cos(columns / 31) + 0.1 * stripes(shape)


def with_noise(kind, clean, sigma, seed=0):
    """White Gaussian noise, or photon noise that is as strong at mid grey."""
    if kind == "white":
        return noisy(clean, seed, sigma)
    photon = 2 * sigma**2
    return (np.random.default_rng(seed).poisson(clean / photon) * photon).astype(np.float32)


def bytes_to_host(method, kind="white", channels=1):
    image = with_noise(kind, np.stack([smooth_scene(LARGE)] * channels), 0.1)
    with installed(Counting()) as emulator:
        gd.denoise(emulator.put(image), method, channel_axis=0)
        return emulator.counts["bytes_to_host"]


def launches(method, frames, kinds=("white",)):
    """The frames have ever more noise, and take turns at its kinds."""
    clean = smooth_scene((256, 256))
    batch = [with_noise(kinds[frame % len(kinds)], clean, 0.04 + 0.01 * frame, frame) for frame in range(frames)]
    with installed(Counting()) as emulator:
        gd.denoise(emulator.put(np.stack(batch)), method, batch_axis=0)
        return len(emulator.launches)


def launch_ratio(method, kinds=("white",)):
    return round(launches(method, 16, kinds) / launches(method, 1, kinds), 2)


class Replay:
    """Records what a card does in one call: kernels, and operations on its arrays. Later calls get the same at once.

    What is left of them is the host's own time. Timing around the emulator's work would overstate that, since the
    work empties the host's caches, as a card's does not.
    """

    def __init__(self, patch):
        self.recorded = []
        self._answers = None
        self._is_nested = False
        for name in ("run", "empty", "fetch"):
            patch.setattr(device.Device, name, self._replayed(getattr(device.Device, name)))
        for owner in (strict, type(strict.asarray(0))):
            for name, function in list(vars(owner).items()):
                if inspect.isfunction(function) and name != "__getattr__":
                    patch.setattr(owner, name, self._replayed(function))

    def seconds(self, call):
        """Repeat the call that was recorded."""
        self._answers = iter(self.recorded)
        began = time.perf_counter()
        call()
        taken = time.perf_counter() - began
        assert next(self._answers, None) is None, "the call asked less of the card this time"
        return taken

    def _replayed(self, function):
        def replayed(*arguments, **keywords):
            if self._answers:
                asked, answer = next(self._answers)
                assert asked is function, "the call asked something else of the card this time"
                return answer
            if self._is_nested:
                return function(*arguments, **keywords)
            self._is_nested = True
            try:
                self.recorded.append((function, function(*arguments, **keywords)))
            finally:
                self._is_nested = False
            return self.recorded[-1][1]

        return replayed


def host_share(method, repeats=15):
    """The share, and how many new arrays the call made on the card."""
    image = scene(LARGE)
    on_cpu = seconds(gd.denoise, image, method)
    with installed(Counting()) as emulator, pytest.MonkeyPatch.context() as patch:
        call = functools.partial(gd.denoise, emulator.put(image), method)
        call()  # fills the caches, so that every later call asks the same of the card
        replay = Replay(patch)
        call()
        on_host = min(replay.seconds(call) for _ in range(repeats))
    arrays = (answer._array for _, answer in replay.recorded if hasattr(answer, "_array"))
    return on_host / on_cpu, len({id(array) for array in arrays if array.base is None})


def kernels_of(image, method, **options):
    """The figures of each kernel that a call launches, but for the small ones that reduce or halve."""
    with installed(traffic.TrafficEmulator()) as emulator:
        gd.denoise(emulator.put(image), method, sigma=0.1, **options)
    launched = {name: counted for name, counted in emulator.traffic.items() if not re.search("finish|halving", name)}
    expressions = {name: name.partition(" along ")[0] for name in launched}
    resources = cuda_code.resources(set(expressions.values()))
    figures = {}
    for name, counted in launched.items():
        taken = resources[expressions[name]]
        short_name = re.sub(r".*, gd::(\w+)<.*>", r"\1", name)
        figures[short_name] = {
            "registers": taken.registers,
            "shared_bytes": taken.shared_bytes,
            "occupancy": round(taken.occupancy(counted.threads), 2),
            "halo_waste": round(counted.halo_waste, 2),
            "words_per_pixel": round(counted.words_per_pixel, 1),
        }
    return figures


def main():
    networks = [kernel for kernel, loop in loops().items() if loop in ("network", "squares")]
    inner = [loop for kernel in networks for loop in cuda_code.network_loops(kernel)]
    copied = {
        f"{method}, {kind} noise, {name}": bytes_to_host(method, kind, channels)
        for method in METHODS
        for kind in ("white", "photon")
        for name, channels in (("grey", 1), ("colour", 3))
    }
    ratios = {method: launch_ratio(method) for method in METHODS}
    other_ratios = {
        f"{method}, {' and '.join(kinds)} noise": launch_ratio(method, kinds)
        for method in METHODS
        for kinds in (("photon",), ("photon", "white"))
    }
    share, arrays = host_share("end-ccad")
    colour = np.stack([scene(LARGE, seed=seed) for seed in range(3)])
    figures = {
        "bytes_to_host": max(copied.values()),
        "launch_ratio_batch_16": max(ratios.values()),
        "host_share_of_cpu_end_ccad": round(share, 3),
        "arrays_made_end_ccad": arrays,
        "loads_per_fma": round(max(loop.loads / loop.multiply_adds for loop in inner), 3),
        "words_per_fma": round(max(loop.words / loop.multiply_adds for loop in inner), 3),
        "by_method": {"bytes_to_host": copied, "launch_ratio_batch_16": ratios | other_ratios},
        "kernels": {
            "learned": kernels_of(scene(LARGE), "learned"),
            "learned, colour": kernels_of(colour, "learned", channel_axis=0),
            "learned-fast": kernels_of(scene(LARGE), "learned-fast"),
            "learned-best": kernels_of(scene(LARGE), "learned-best"),
            "end-ccad": kernels_of(scene(LARGE), "end-ccad"),
            "end-ccad, volume": kernels_of(scene(VOLUME), "end-ccad"),
        },
    }
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
