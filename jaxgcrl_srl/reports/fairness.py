"""Where agents that are set side by side were not given the same settings."""

from collections import defaultdict
from collections.abc import Iterable

from ..errors import flag
from ..settings.run import BOOKKEEPING, RECORDS
from ..store.migrations import Config
from ..user_code import distinct_names

_NO_SETTINGS = BOOKKEEPING | RECORDS | {"agent", "env", "seed", "task", "body_layout", "retired"}


def unequal_settings(task: str, runs: Iterable[Config]) -> list[str]:
    """A line that names each setting which the agents of these runs have in common, at different values; or none."""
    runs = list(runs)
    agents = distinct_names(run["agent"] for run in runs)
    values: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for run in runs:
        run = run | {"train_episode_length": run.get("train_episode_length") or run.get("episode_length")}
        for name in run.keys() - _NO_SETTINGS:
            value = run[name]
            values[name][agents[run["agent"]]].add(f"{value:.10g}" if isinstance(value, float) else str(value))
    unequal = [
        f"{flag(name)} ({', '.join(agent + ' ' + ' or '.join(sorted(own)) for agent, own in by_agent.items())})"
        for name, by_agent in sorted(values.items())
        if len(set(map(frozenset, by_agent.values()))) > 1
    ]
    return [f"The agents' settings differ on {task}: {'; '.join(unequal)}."] if unequal else []
