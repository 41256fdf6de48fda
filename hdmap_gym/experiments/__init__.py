"""One run, many runs, their statistics, sweeps and the paper's results."""
