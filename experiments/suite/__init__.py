"""Every kind of job against its known answer: see `python -m experiments.suite --help`."""
