"""PyTorch tensors, on the CPU and on the emulated cards."""

import numpy as np
import pytest

import gpudiffuse as gd
from gpudiffuse.backend import cupy_device
from gpudiffuse.backend.namespace import as_array
from tests.scenes import noisy, shapes

torch = pytest.importorskip("torch")
tensors = pytest.importorskip("tests.emulator.tensors")

IMAGE = noisy(shapes((20, 33))).astype(np.float32)


@pytest.fixture(params=["cpu", pytest.param("cuda:1", marks=pytest.mark.emulated)])
def put(request, monkeypatch):
    if request.param == "cpu":
        return torch.tensor
    tensors.install(request.getfixturevalue("emulator"), monkeypatch)
    return lambda array: tensors.on_card(torch.tensor(array), 1)


def values_of(result, like):
    assert isinstance(result, torch.Tensor)
    assert (result.device, result.dtype) == (like.device, like.dtype)
    return tensors.on_host(result).detach().float().numpy()


@pytest.mark.parametrize("method", gd.methods())
def test_every_method_takes_a_tensor(put, method):
    tensor = put(IMAGE)
    result = gd.denoise(tensor, method, sigma=15)
    np.testing.assert_allclose(values_of(result, tensor), gd.denoise(IMAGE, method, sigma=15), atol=0.05)
    np.testing.assert_array_equal(values_of(tensor, tensor), IMAGE)


def test_the_other_functions_take_tensors(put):
    tensor = put(IMAGE)
    model = gd.Model(gd.CCAD())
    solved = gd.solve(tensor, model, gd.ThetaADI(), steps=2).image
    expected = gd.solve(IMAGE, model, gd.ThetaADI(), steps=2).image
    np.testing.assert_allclose(values_of(solved, tensor), expected, atol=0.01)
    system = (-np.ones_like(IMAGE), np.full_like(IMAGE, 3), -np.ones_like(IMAGE), IMAGE)
    solved = gd.solve_tridiagonal(*map(put, system))
    np.testing.assert_allclose(values_of(solved, tensor), gd.solve_tridiagonal(*system), atol=0.01)
    noisier = gd.noise.gaussian(tensor, 2, seed=0)
    np.testing.assert_array_equal(values_of(noisier, tensor), gd.noise.gaussian(IMAGE, 2, seed=0))
    assert gd.metrics.mae(tensor, tensor + 3) == pytest.approx(3)
    assert gd.estimate_sigma(tensor) == pytest.approx(gd.estimate_sigma(IMAGE), rel=1e-3)


def test_bfloat16_a_mask_and_a_transposed_view(put):
    tensor = put(IMAGE).to(torch.bfloat16).T
    image = values_of(tensor, tensor)
    result = gd.denoise(tensor, "heat", sigma=15, mask=tensor < 150)
    np.testing.assert_allclose(values_of(result, tensor), gd.denoise(image, "heat", sigma=15, mask=image < 150), atol=1)


def test_a_tensor_that_requires_a_gradient_is_told_that_it_gets_none(put):
    tensor = put(IMAGE).requires_grad_()
    with pytest.warns(UserWarning, match=r"not differentiable.*detach\(\)"):
        assert not gd.denoise(tensor, "heat").requires_grad
    with torch.no_grad():
        assert not gd.denoise(tensor, "heat").requires_grad


@pytest.mark.emulated
def test_a_cuda_tensor_reaches_the_kernels_with_no_copy(emulator, monkeypatch):
    tensors.install(emulator, monkeypatch)
    tensor = tensors.on_card(torch.tensor(IMAGE))
    view = as_array(tensor)
    assert cupy_device.device_of(view).address(view) == tensor.data_ptr()
    gd.denoise(tensor, "end-ccad")
    assert any("AdiSweep" in name for name, *_ in emulator.launches)


def test_a_cuda_tensor_without_cupy_is_told_what_it_lacks(monkeypatch):
    def without_cupy(tensor):
        raise ImportError

    monkeypatch.setattr(cupy_device, "view_of_tensor", without_cupy)
    with pytest.warns(RuntimeWarning, match="needs CuPy"):
        assert isinstance(as_array(tensors.on_card(torch.tensor(IMAGE))), torch.Tensor)
