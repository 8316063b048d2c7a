"""How a round is executed. A back end may change rounding, and nothing else."""
