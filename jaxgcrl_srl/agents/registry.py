"""From a name to an agent's class."""

import dataclasses
import inspect
from typing import Any, TypeVar

from ..errors import UserError, unknown_name
from ..user_code import Registry, absolute, in_its_own_case, snake_case
from .actor_critic import ActorCritic
from .chrono_srl import ChronoSRL
from .jaxgcrl_agents import CRL, PPO, SAC, TD3
from .scaled_crl import ScaledCRL
from .srl import SRL

AgentClass = TypeVar("AgentClass", bound=type[ActorCritic])

BUILT_IN_AGENTS: dict[str, Any] = {"srl": SRL, "chrono_srl": ChronoSRL, "scaled_crl": ScaledCRL}
BUILT_IN_AGENTS |= {"crl": CRL, "sac": SAC, "td3": TD3, "ppo": PPO}
USER_AGENTS = Registry("jaxgcrl_srl.agents")


def agent_names() -> list[str]:
    return list(dict.fromkeys([*BUILT_IN_AGENTS, *USER_AGENTS.names()]))


def register_agent(name: str, agent: AgentClass) -> AgentClass:
    """Makes `name` stand for your subclass of `ActorCritic`, in this process. Returns the class."""
    if not isinstance(name, str) or not name or ":" in name:
        raise UserError(f"an agent's name is some text without a colon, not {name!r}.")
    if name.lower() in BUILT_IN_AGENTS:
        raise UserError(f"{name!r} is a built-in agent. Give yours another name.")
    USER_AGENTS.registered[name] = _checked(agent, name)
    return agent


def find_agent(name: str, hint: str = "Your own is file.py:Class.") -> Any:
    if name.lower() in BUILT_IN_AGENTS:
        return BUILT_IN_AGENTS[name.lower()]
    kind = USER_AGENTS.find(name)
    if kind is None:
        raise unknown_name("agent", name, agent_names(), f"There are {', '.join(agent_names())}. {hint}")
    return _checked(kind, name)


def agent_name(agent: Any) -> str:
    """The name of a class. One that has none is registered, under a name made from the class's."""
    if isinstance(agent, str):
        return absolute(in_its_own_case(agent, BUILT_IN_AGENTS))
    known = {kind: name for name, kind in (USER_AGENTS.registered | BUILT_IN_AGENTS).items()}
    known |= {kind.__bases__[-1]: known[kind] for kind in (CRL, SAC, TD3, PPO)}
    if isinstance(agent, type) and agent in known:
        return known[agent]
    name = snake_case(_checked(agent, repr(agent)).__name__)
    name = f"my_{name}" if name in BUILT_IN_AGENTS else name
    register_agent(name, agent)
    return name


def _checked(kind: Any, name: str) -> Any:
    if not (isinstance(kind, type) and issubclass(kind, ActorCritic)):
        raise UserError(f"the agent {name} must be a subclass of jaxgcrl_srl.ActorCritic. See docs/own-agents.md.")
    if inspect.isabstract(kind):
        raise UserError(f"the agent {name} lacks {', '.join(sorted(kind.__abstractmethods__))}.")
    fields = {field.name: field for field in dataclasses.fields(kind)}
    # Without the decorator, a setting would silently keep its base's default, or be no flag.
    for setting, annotation in inspect.get_annotations(kind).items():
        if "ClassVar" not in str(annotation) and "__dataclass_fields__" not in vars(kind):
            raise UserError(f"the agent {name} sets {setting}, so it needs @dataclass(frozen=True, kw_only=True).")
    for setting, field in fields.items():
        if field.default is dataclasses.MISSING:
            raise UserError(f"the setting {setting} of the agent {name} needs a default.")
        if vars(kind).get(setting, field.default) != field.default:
            raise UserError(f"the agent {name} sets {setting} without a type. Write it as `{setting}: type = value`.")
    return kind
