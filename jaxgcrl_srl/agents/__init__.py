"""The agents that run on our loop. A new critic is one file here, built on `actor_critic`, and a line in `presets`."""

from .. import upstream as upstream
