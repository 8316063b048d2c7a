"""Proposals for the Metropolis-Hastings step."""
