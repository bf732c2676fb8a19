"""The run folder: its settings and metrics, checkpoints, the lock, migrations, and arrays on disk."""
