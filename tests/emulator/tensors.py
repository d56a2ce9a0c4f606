"""PyTorch tensors on the emulated cards. They are real tensors that name a CUDA device, and hide from NumPy."""

import numpy as np
import torch

from gpudiffuse.backend import cupy_device
from tests.emulator.device import DEVICES


class _OnCard(torch.Tensor):
    def numpy(self):
        raise TypeError("a CUDA tensor has no NumPy view")

    def __array__(self, *arguments, **keywords):
        return self.numpy()


# What PyTorch derives from a tensor keeps its class, and so its device.
_KINDS = [type("OnCard", (_OnCard,), {"device": torch.device("cuda", index)}) for index in range(len(DEVICES))]


def on_card(tensor, index=0):
    return tensor.as_subclass(_KINDS[index])


def on_host(tensor):
    return tensor.as_subclass(torch.Tensor)


def install(emulator, monkeypatch):
    """Both directions go through DLPack, as they do with CuPy."""

    def view_of_tensor(tensor):
        return emulator.put(np.from_dlpack(on_host(tensor)), tensor.device.index)

    def tensor_of(array):
        index = DEVICES.index(array.device)
        assert emulator.current == index, "PyTorch would wait for another device's stream"
        return on_card(torch.from_dlpack(array._array), index)

    monkeypatch.setattr(cupy_device, "view_of_tensor", view_of_tensor)
    monkeypatch.setattr(cupy_device, "tensor_of", tensor_of)
