"""Other libraries' denoisers, each with where to start the search for its best parameters."""

import bm3d
import cv2
import diplib
import numpy as np
import SimpleITK
from common import SIGMA
from medpy.filter.smoothing import anisotropic_diffusion
from skimage import restoration


def _each_channel(function):
    def call(image, colour, **parameters):
        if not colour:
            return function(image, **parameters)
        return np.dstack([function(np.ascontiguousarray(plane), **parameters) for plane in np.moveaxis(image, -1, 0)])

    return call


def tv(image, colour, weight):
    return restoration.denoise_tv_chambolle(image, weight, channel_axis=-1 if colour else None)


def nl_means(image, colour, h):
    size, distance = (3, 3) if image.ndim - colour == 3 else (5, 6)
    return restoration.denoise_nl_means(image, size, distance, h, sigma=SIGMA, channel_axis=-1 if colour else None)


@_each_channel
def diplib_diffusion(image, steps, k):
    return np.asarray(diplib.PeronaMalikDiffusion(diplib.Image(image, None), steps, k, 0.4 / image.ndim, "quadratic"))


@_each_channel
def medpy_diffusion(image, steps, k):
    return anisotropic_diffusion(image, steps, k, 0.4 / image.ndim, option=2)


@_each_channel
def itk_diffusion(image, steps, k):
    result = SimpleITK.GradientAnisotropicDiffusion(
        SimpleITK.GetImageFromArray(image), 0.5 ** (image.ndim + 1), k, 1, steps
    )
    return SimpleITK.GetArrayFromImage(result)


def opencv_diffusion(image, colour, steps, k):
    """It takes three channels of 8 bits only."""
    pixels = cv2.convertScaleAbs(np.maximum(image, 0), alpha=255)
    result = cv2.ximgproc.anisotropicDiffusion(pixels if colour else cv2.merge([pixels] * 3), 0.1, k, steps)
    return (result if colour else result[..., 0]) / np.float32(255)


def opencv_bilateral(image, colour, spread, reach):
    return cv2.bilateralFilter(image, 5, spread, reach)


def block_matching(image, colour):
    return (bm3d.bm3d_rgb if colour else bm3d.bm3d)(image, SIGMA)


# name -> (function, starting parameters, the kinds of data that it takes)
EVERY_KIND, FLAT = ("grey", "colour", "volume", "batch"), ("grey", "colour", "batch")
PEERS = {
    "scikit-image TV": (tv, {"weight": 0.075}, EVERY_KIND),
    "scikit-image NL-means": (nl_means, {"h": 0.06}, EVERY_KIND),
    "DIPlib Perona-Malik": (diplib_diffusion, {"steps": 8, "k": 0.09}, EVERY_KIND),
    "MedPy diffusion": (medpy_diffusion, {"steps": 8, "k": 0.09}, EVERY_KIND),
    "SimpleITK diffusion": (itk_diffusion, {"steps": 6, "k": 2.0}, EVERY_KIND),
    "OpenCV diffusion": (opencv_diffusion, {"steps": 3, "k": 0.2}, FLAT),
    "OpenCV bilateral": (opencv_bilateral, {"spread": 0.25, "reach": 2.0}, FLAT),
    "BM3D, told sigma": (block_matching, {}, ("grey", "colour")),
}
