"""A training run from start to end: its folder, its progress, signals and Weights & Biases."""
