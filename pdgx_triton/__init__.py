"""Triton kernels for pdgx, and their launchers."""
