"""gpudiffuse beside its peers, in one run: PSNR, time and peak memory. Needs the extra benchmark.

    python benchmarks/compare.py [grey] [colour] [volume] [batch] [--plot FILE]

Each peer's parameters are tuned against the truth. Ours are the defaults, with the noise estimated.
"""

import argparse
import functools

import matplotlib.pyplot as plt
import numpy as np
from common import data_folder, frames, header, images, mean_psnr, mosaic, noisy, peak_bytes, row, seconds
from peers import EVERY_KIND, PEERS

import gpudiffuse as gd

OURS = ("learned-best", "learned", "learned-fast", "end-ccad", "perona-malik")


def workload(kind):
    """The images to score on, and the one to time on."""
    if kind == "grey":
        return images("set12"), mosaic(2048, 2048)
    if kind == "colour":
        whole = images("mcmaster")
        return [image[122:378, 122:378].copy() for image in whole], np.vstack(
            [np.hstack(whole[:2]), np.hstack(whole[2:4])]
        )
    if kind == "volume":
        volume = gd.io.read(data_folder() / "volumes/mri-stack.tif").data / np.float32(255)
        return [volume[:, 60:156, 45:141].copy()], volume
    return [frames(2000)[::10]], frames(2000)


def tuned(score, parameters):
    """Move one parameter at a time while that gains at least 0.005 dB."""
    cached = functools.cache(lambda items: score(dict(items)))
    best = tuple(parameters.items())
    while True:
        trials = [
            (
                *best[:i],
                (name, max(1, value + sign) if isinstance(value, int) else round(value * 1.15**sign, 4)),
                *best[i + 1 :],
            )
            for i, (name, value) in enumerate(best)
            for sign in (-1, 1)
        ]
        winner = max(trials, key=cached, default=best)
        if cached(winner) < cached(best) + 0.005:
            return dict(best), cached(best)
        best = winner


def contenders(kind, truths):
    """Yields (name, function, parameters, PSNR)."""
    for method in OURS:
        function = functools.partial(gd.denoise, method=method, batch_axis=0 if kind == "batch" else None)
        yield method, function, {}, mean_psnr(function, truths)
    for name, (peer, start, kinds) in PEERS.items():
        if kind not in kinds:
            continue

        def with_parameters(parameters, peer=peer):
            single = functools.partial(peer, colour=kind == "colour", **parameters)
            return (lambda batch: np.stack(list(map(single, batch)))) if kind == "batch" else single

        parameters, score = tuned(lambda trial, make=with_parameters: mean_psnr(make(trial), truths), start)
        yield name, with_parameters(parameters), parameters, score


def measure(kind):
    truths, large = workload(kind)
    entrants, results = list(contenders(kind, truths)), {}
    header(f"{kind}, timed on {large.shape}", "PSNR, dB", "ns per pixel", "peak memory / image", "tuned to")
    times, memory = {}, {}
    for _ in range(3):  # in turns, so that a slow spell of the machine falls on all alike
        for name, function, _, _ in entrants:
            image = noisy(large[:384, :384] if name.startswith("BM3D") else large)  # the whole would take many minutes
            if name not in memory:
                memory[name] = peak_bytes(function, image) / image.nbytes
            taken = 1e9 * seconds(function, image, patience=1) / (image.size // (3 if kind == "colour" else 1))
            times[name] = min(taken, times.get(name, taken))
    for name, _, parameters, score in entrants:
        results[name] = score, times[name]
        settings = ", ".join(f"{key} {value:.3g}" for key, value in parameters.items())
        row(
            f"**{name}**" if name in OURS else name,
            f"{score:.2f}",
            f"{results[name][1]:.0f}",
            f"{memory[name]:.1f}",
            settings,
        )
    return results


def lead_over(peer, results):
    """Our fastest method that is at least as clean, and how many times as fast as the peer it is."""
    if peer not in results:
        return ""
    score, time = results[peer]
    cleaner = [method for method in OURS if results[method][0] >= score]
    if not cleaner:
        return "none"
    best = min(cleaner, key=lambda method: results[method][1])
    return f"{best}, {time / results[best][1]:.1f}"


def ratios(all_results):
    header("our fastest that is at least as clean; times as fast", *all_results)
    for peer in PEERS:
        row(peer, *(lead_over(peer, results) for results in all_results.values()))
    print()
    times = {kind: {name: time for name, (_, time) in results.items()} for kind, results in all_results.items()}
    grey = times.get("grey")
    for method in OURS if grey else ():
        leads = (grey[peer] / grey[method] for peer in ("scikit-image TV", "BM3D, told sigma"))
        costs = (f"{kind} {times[kind][method] / grey[method]:.1f}" for kind in times if kind != "grey")
        print("{}: {:.1f} times TV's speed, {:.0f} times BM3D's;".format(method, *leads), "time over grey:", *costs)


def draw(all_results, path):
    figure, panels = plt.subplots(
        1, len(all_results), figsize=(4.6 * len(all_results), 4), squeeze=False, layout="constrained"
    )
    names = list(dict.fromkeys(name for results in all_results.values() for name in results))
    for panel, (kind, results) in zip(panels[0], all_results.items(), strict=True):
        for name, (score, time) in results.items():
            style = (
                {"marker": "*", "s": 200} if name in OURS else {"marker": "os^vDPXh"[names.index(name) % 8], "s": 40}
            )
            panel.scatter(
                time,
                score,
                color=plt.cm.tab20(2 * names.index(name) % 19),
                label=name if panel is panels[0, 0] else None,
                **style,
            )
        panel.set(title=kind, xscale="log", xlabel="ns per pixel", ylabel="PSNR, dB")
        panel.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=7)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kinds", nargs="*", default=EVERY_KIND)
    parser.add_argument("--plot", default="psnr-against-time.png")
    arguments = parser.parse_args()
    measured = {kind: measure(kind) for kind in arguments.kinds}
    ratios(measured)
    draw(measured, arguments.plot)
