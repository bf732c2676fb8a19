"""The replay buffer, the sequence relabeler, and arrays on disk."""
