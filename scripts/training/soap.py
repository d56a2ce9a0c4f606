"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of Shampoo's preconditioner, on stacks of matrices."""

from types import SimpleNamespace

import torch

MOMENTUM, MEMORY, REFRESH = 0.93, 0.98, 20


class Soap:
    def __init__(self, parameters):
        self.steps = 0
        self.slots = [
            SimpleNamespace(
                value=p.requires_grad_(), mean=torch.zeros_like(p), square=torch.zeros_like(p), rows=0, columns=0
            )
            for p in parameters
        ]

    @torch.no_grad()
    def step(self, rate):
        self.steps += 1
        for s in self.slots:
            gradient, s.value.grad = s.value.grad, None
            s.rows, s.columns = MEMORY * s.rows + gradient @ gradient.mT, MEMORY * s.columns + gradient.mT @ gradient
            if self.steps % REFRESH == 1:
                s.left, s.right = (torch.linalg.eigh(side.double())[1].float() for side in (s.rows, s.columns))
            s.mean.lerp_(gradient, 1 - MOMENTUM)
            s.square.lerp_((s.left.mT @ gradient @ s.right) ** 2, 1 - MEMORY)
            mean = s.left.mT @ s.mean @ s.right / (1 - MOMENTUM**self.steps)
            spread = (s.square / (1 - MEMORY**self.steps)).sqrt() + 1e-9
            s.value -= rate * s.left @ (mean / spread) @ s.right.mT
