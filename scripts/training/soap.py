"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of Shampoo's preconditioner, on stacks of matrices."""

from collections.abc import Iterable

import torch
from torch import Tensor

MOMENTUM = 0.93
MEMORY = 0.98  # of the second moments
STEPS_PER_BASIS = 40  # eigenvectors are dear, and change slowly


class _Moments:
    """What is remembered of one parameter's gradients."""

    def __init__(self, value: Tensor) -> None:
        self.value = value.requires_grad_()
        self.mean = torch.zeros_like(value)
        self.square = torch.zeros_like(value)  # in the eigenbasis
        self.row_covariance = torch.zeros(())
        self.column_covariance = torch.zeros(())

    def direction(self, step: int) -> Tensor:
        """Take in the gradient, clear it, and return the direction to move against."""
        gradient = self.value.grad
        self.value.grad = None
        self.row_covariance = MEMORY * self.row_covariance + gradient @ gradient.mT
        self.column_covariance = MEMORY * self.column_covariance + gradient.mT @ gradient
        if step % STEPS_PER_BASIS == 1:
            self.left = _eigenvectors(self.row_covariance)
            self.right = _eigenvectors(self.column_covariance)
        self.mean.lerp_(gradient, 1 - MOMENTUM)
        self.square.lerp_((self.left.mT @ gradient @ self.right) ** 2, 1 - MEMORY)
        mean = self.left.mT @ self.mean @ self.right / (1 - MOMENTUM**step)
        spread = (self.square / (1 - MEMORY**step)).sqrt() + 1e-9
        # Just after the basis has turned, the second moments can be far too small for it.
        return self.left @ (mean / spread).clamp(-3, 3) @ self.right.mT


def _eigenvectors(covariance: Tensor) -> Tensor:
    return torch.linalg.eigh(covariance.double()).eigenvectors.float()


class Soap:
    """Updates parameters in place, from the gradients that PyTorch has left on them."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.steps = 0
        self.moments = [_Moments(parameter) for parameter in parameters]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        self.steps += 1
        for moments in self.moments:
            moments.value -= rate * moments.direction(self.steps)


def clip_gradients(parameters: list[Tensor]) -> None:
    """Limit the gradient's length to 1, and drop one that is not finite."""
    if not torch.nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
        for parameter in parameters:
            parameter.grad = torch.zeros_like(parameter)
