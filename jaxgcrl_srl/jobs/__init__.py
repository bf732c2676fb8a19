"""Runs `jaxgcrl train` commands as processes, on this machine or through Slurm."""
