"""Runs in; tables, figures and renders out."""
