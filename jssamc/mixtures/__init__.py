"""Gaussian mixtures, for proposals: their densities, and the ways to fit them."""
