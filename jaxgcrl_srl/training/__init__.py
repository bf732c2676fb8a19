"""Rollouts, replay, the loop, evaluation and the run folder. Nothing here knows an algorithm."""
