"""Estimating noise, turning it into unit Gaussian noise and back, and making it for tests."""

from .synthesis import gaussian, impulse, poisson, speckle

__all__ = ["gaussian", "impulse", "poisson", "speckle"]
