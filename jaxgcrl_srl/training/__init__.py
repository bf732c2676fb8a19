"""Rollouts, the training loop and the devices. It knows no algorithm and no file."""
