"""Smoothers of one block's visit frequencies, for SSAMC."""
