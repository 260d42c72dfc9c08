"""Monte Carlo campaigns and sweeps, on local cores or a cluster."""
