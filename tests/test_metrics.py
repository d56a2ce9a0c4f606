import numpy as np
import pytest
from skimage import metrics as reference

import gpudiffuse as gd
from tests.scenes import noisy, shapes


@pytest.mark.parametrize(("shape", "channel_axis"), [((20, 31), None), ((20, 31, 3), -1), ((9, 12, 15), None)])
def test_against_scikit_image(place, shape, channel_axis):
    truth, image = shapes(shape).astype(np.uint8), noisy(shapes(shape)).clip(0, 255).astype(np.uint8)
    pair = place.put(truth), place.put(image)
    assert gd.metrics.psnr(*pair) == pytest.approx(reference.peak_signal_noise_ratio(truth, image))
    assert gd.metrics.ssim(*pair) == pytest.approx(
        reference.structural_similarity(truth, image, channel_axis=channel_axis)
    )
    assert gd.metrics.snr(*pair) == pytest.approx(-20 * np.log10(reference.normalized_root_mse(truth, image)))
    assert gd.metrics.mae(*pair) == pytest.approx(np.abs(truth.astype(int) - image).mean())


def test_edge_cases():
    assert gd.metrics.psnr([1.0], [1.0], 1) == np.inf
    with pytest.raises(ValueError, match="data_range must be given"):
        gd.metrics.psnr([1.0], [2.0])
    with pytest.raises(ValueError, match="one shape"):
        gd.metrics.mae([1.0], [2.0, 3.0])
