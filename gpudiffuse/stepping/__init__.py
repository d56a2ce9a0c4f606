"""Steppers, tridiagonal solvers and the one time loop."""
