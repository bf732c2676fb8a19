"""Residual trunks, the actor, the temporal-basis critic, and their inputs."""
