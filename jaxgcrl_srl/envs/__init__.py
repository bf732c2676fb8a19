"""From names to environments: JaxGCRL's, the paper's mazes, and the user's own."""

from .. import upstream  # noqa: F401  (makes JaxGCRL importable)
