"""Flags, config files, stored runs and presets, merged by one path into one configuration."""
