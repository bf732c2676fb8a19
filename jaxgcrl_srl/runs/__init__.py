"""Training, loading and evaluating a run; its progress display, signals and mirror in Weights & Biases."""
