"""Residual trunks, the actor, the temporal-basis critic, and the features that they read."""
