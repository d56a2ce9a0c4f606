"""Reruns the five papers' tables, and prints theirs beside ours as Markdown. Needs GPUDIFFUSE_DATA.

python scripts/papers.py
"""

import dataclasses
import os
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage, signal

import gpudiffuse as gd

ADI, ROOT3 = gd.ThetaADI(1.0, 0.5), np.sqrt(3)


@dataclasses.dataclass
class Row:
    table: str
    case: str
    paper: float | None
    reference: float | None  # what the tests hold ours to; another implementation of the same reading gave it
    ours: float


def load(path, halve=False):
    with Image.open(path) as file:
        image = np.asarray(file.convert("L")) / 255
    return image.reshape(256, 2, 256, 2).mean(axis=(1, 3)) if halve else image


def psnr(truth, image):
    return gd.metrics.psnr(truth, image, 1.0)


def at_psnr(image, decibels):
    return gd.noise.gaussian(image, 10 ** (-decibels / 20), seed=0)


def best_step(truth, noisy, model, stepper=ADI, steps=12):
    scores = []
    gd.solve(noisy, model, stepper, steps=steps, callback=lambda _, image: scores.append(psnr(truth, image)))
    return max(scores)


def kim(data):
    lena = load(data / "classic/lena_gray_256.tif")
    noisy, powers = at_psnr(lena, 22.8), (0, 0.5, 1, 1.4, 1.8)
    for q, paper, reference in zip(powers, (27.0, 27.2, 27.8, 28.2, 28.3), (26.7, 27.2, 27.8, 28.4, 28.6), strict=True):
        result = gd.solve(noisy, gd.Model(gd.CCAD(q), None, gd.Constant(0.7)), ADI, steps=10).image
        yield Row("Kim, Table 1", f"CCAD, q = {q}", paper, reference, psnr(lena, result))
    adaptive = gd.ResidualAdaptive(0.4, 4.0, smoothing=3)
    for q, paper, reference in zip(powers, (29.8, 29.8, 30.1, 30.2, 30.3), (27.5, 27.8, 28.1, 28.4, 28.7), strict=True):
        score = best_step(lena, noisy, gd.Model(gd.CCAD(q), gd.END(0.9), adaptive))
        yield Row("Kim, Table 1", f"END-CCAD, q = {q}, best step", paper, reference, score)
    readings = {
        "to the paper's stop test": psnr(lena, gd.solve(noisy, **gd.published("end-ccad")).image),
        "local mean of Su": best_step(lena, noisy, gd.Model(gd.CCAD(), gd.END(0.9, 2), adaptive)),
        "first-step variant": best_step(
            lena, noisy, gd.Model(gd.CCAD(), gd.END(0.9), dataclasses.replace(adaptive, first_step=True))
        ),
        "local mean of Su, theta = 1": best_step(
            lena, noisy, gd.Model(gd.CCAD(), gd.END(0.9, 2), adaptive), gd.ThetaADI(1.0, 1.0)
        ),
    }
    yield from (
        Row("Kim, Table 1", f"END-CCAD, q = 1.8, {name}", 30.3, None, score) for name, score in readings.items()
    )
    halved = load(data / "set12/08.png", halve=True)
    score = best_step(halved, at_psnr(halved, 22.8), gd.Model(gd.CCAD(), gd.END(0.9, 2), adaptive))
    yield Row("Kim, Table 1", "END-CCAD, q = 1.8, local mean of Su, halved Lena", 30.3, None, score)
    zebra = load(data / "classic/zebra.png")
    for case, paper, parts in [
        ("CCAD, beta = 2.1", 23.1, (None, gd.Constant(2.1))),
        ("CCAD, beta = 0.8", 22.3, (None, gd.Constant(0.8))),
        ("CCAD, adaptive", 23.3, (None, adaptive)),
        ("END-CCAD", 24.5, (gd.END(0.9), adaptive)),
    ]:
        yield Row(
            "Kim, Figure 4", case, paper, None, best_step(zebra, at_psnr(zebra, 18.7), gd.Model(gd.CCAD(), *parts))
        )


def joo(data):
    for eps, p, sharp, blurry in [(0, 2, 1, 0.5), (0, 1, 1, 1), (0.1, 1, 1.31, 1.22), (0, 0.9, 1, 1.07)]:
        yield Row("Joo, Table 1 (F)", f"eps = {eps}, p = {p}, sharp", sharp, None, gd.tv_energy([0, 0, 1, 0], p, eps))
        yield Row(
            "Joo, Table 1 (F)", f"eps = {eps}, p = {p}, blurry", blurry, None, gd.tv_energy([0, 0.5, 0.5, 0], p, eps)
        )
    lena = load(data / "set12/08.png", halve=True)
    noisy = gd.noise.gaussian(lena, np.sqrt(488) / 255, seed=0)
    for omega, steps, reference in zip((0, 0.5, 1, 2), (3, 4, 9, 14), (28.3, 28.8, 28.5, 27.6), strict=True):
        solution = gd.solve(noisy * ROOT3, gd.Model(gd.TV(0.05, 1 - omega, 2.0), None, gd.Constant(0.5)), ADI, tol=0.03)
        case = f"omega = {omega}: {solution.steps} steps (paper: {steps})"
        yield Row("Joo, Figure 4", case, None, reference, psnr(lena, solution.image / ROOT3))
    yield Row(
        "Joo, Figure 6", "ETVM", None, None, psnr(lena, gd.solve(noisy * ROOT3, **gd.published("etvm")).image / ROOT3)
    )
    # "Noise percentage" is not defined, so only the order can be compared. The paper's row is 25 %.
    filters = {
        "algebraic scaling": (19.32, 8.15, gd.solve(noisy * ROOT3, **gd.published("tv")).image / ROOT3),
        "variable p": (18.94, 8.25, gd.solve(noisy * ROOT3, **gd.published("variable-p")).image / ROOT3),
        "3 x 3 mean": (18.65, 9.64, ndimage.uniform_filter(noisy, 3)),
        "3 x 3 median": (17.08, 11.35, ndimage.median_filter(noisy, 3)),
    }
    yield from (
        Row("Joo, Table 2 (SNR)", name, snr, None, gd.metrics.snr(lena, image))
        for name, (snr, _, image) in filters.items()
    )
    yield from (
        Row("Joo, Table 3 (MAE)", name, mae, None, 255 * gd.metrics.mae(lena, image))
        for name, (_, mae, image) in filters.items()
    )


def lim(data):
    lena = load(data / "set12/08.png", halve=True)
    for method, paper, reference in [("itv", 28.5, 29.0), ("itv-tfr", 30.2, 30.0), ("nsad", 30.5, 30.2)]:
        result = gd.solve(at_psnr(lena, 24.8), **gd.published(method)).image
        yield Row("Lim and Williams, Figure 2", method, paper, reference, psnr(lena, result))


def kumar(data):
    printed = {
        ("Lena", "08"): [(30.33, 30.48), (27.14, 28.78), (25.17, 27.46)],
        ("Boat", "10"): [(29.75, 30.01), (26.80, 28.45), (24.96, 27.28)],
    }
    references = [(30.8, 31.4, 31.1), (27.3, 28.8, 28.4), (25.2, 27.1, 26.7)]
    literal = gd.published("charbonnier-smoothed") | {"stepper": gd.Explicit(0.4 / 256, blur=0.5)}
    models = {
        "(2.3)": gd.published("charbonnier"),
        "(2.4)": gd.published("charbonnier-smoothed"),
        "(2.4) as printed": literal,
    }
    for (name, number), papers in printed.items():
        image = load(data / f"set12/{number}.png", halve=True)
        for variance, paper, reference in zip((0.002, 0.004, 0.006), papers, references, strict=True):
            noisy = gd.noise.gaussian(image, np.sqrt(variance), seed=0).clip(0, 1)
            for index, (model, settings) in enumerate(list(models.items())[: 3 if name == "Lena" else 2]):
                score, case = psnr(image, gd.solve(noisy, **settings).image), f"{name}, variance {variance}, {model}"
                yield Row(
                    "Kumar et al., Tables 1-3",
                    case,
                    paper[min(index, 1)],
                    reference[index] if name == "Lena" else None,
                    score,
                )


def barbu(data):
    """He names no image or noise level. This is halved Lena at 25/255, each model at its best step."""
    lena = load(data / "set12/08.png", halve=True)
    noisy, wave = gd.noise.gaussian(lena, 25 / 255, seed=0), gd.SecondOrder(1.0, inertia=1.0, damping=2.0)
    scores = [
        ("hyperbolic (8)", 27.1, best_step(lena, noisy, gd.Model(gd.Heat(0.2), None, gd.Constant(0.05)), wave, 30)),
        (
            "hyperbolic with drift (10)",
            26.81,
            best_step(lena, noisy, gd.Model(gd.Heat(0.1, 0.1)), gd.SecondOrder(1.0, 0.5, 1.0), 30),
        ),
        ("stochastic (15)", 26.94, best_step(lena, noisy, gd.Model(gd.Heat(0.125, 0.5)), gd.Explicit(1.0), 30)),
        ("heat", 24.3, best_step(lena, noisy, gd.Model(gd.Heat()), gd.Explicit(0.05), 30)),
        ("3 x 3 mean", 23.2, psnr(lena, ndimage.uniform_filter(noisy, 3))),
        ("Wiener, 5 x 5", 24.5, psnr(lena, signal.wiener(noisy, 5))),
        ("Perona-Malik", 25.8, best_step(lena, noisy, gd.Model(gd.PeronaMalik(0.1)), gd.Explicit(0.2), 30)),
        ("TV", 24.3, best_step(lena, noisy, gd.Model(gd.TV(0.01)), gd.ThetaADI(0.01), 30)),
    ]
    yield from (Row("Barbu, Tables 1-3", case, paper, None, score) for case, paper, score in scores)


def experiments(data):
    for paper in (kim, joo, lim, kumar, barbu):
        yield from paper(data)


if __name__ == "__main__":
    print("| experiment | case | paper | ours |\n|---|---|---|---|")
    for row in experiments(Path(os.environ["GPUDIFFUSE_DATA"])):
        print(f"| {row.table} | {row.case} | {row.paper or ''} | {row.ours:.2f} |")
