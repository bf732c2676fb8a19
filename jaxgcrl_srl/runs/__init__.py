"""A run: its settings and folder, and training, loading and evaluating it."""
