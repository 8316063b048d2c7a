"""Rewrites of traced code, for speed."""
