"""Finds the runs under a folder, sorts them into a study's groups, and notes what is odd about them."""

import dataclasses
import json
import math
import os
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..agents.registry import BUILT_IN_AGENTS
from ..errors import UserError, unknown_name
from ..grouping import bunch
from ..settings.configuration import CONTENTS, NAMES_OF_ENVS, OBJECTS, same_envs
from ..settings.fields import defaults_of
from ..settings.run import BOOKKEEPING, RECORDS, RunSettings
from ..store.folder import RunFolder
from ..store.migrations import Config, in_todays_units
from ..user_code import distinct_names, short_name
from .runs import ARRIVAL_TIME, GRID_FILE, PLACE, SCORES, WITHIN, Group, Run, Study, as_key
from .style import Style


def read_study(folder: Path, style: Style) -> Study:
    runs, notes = [], []
    for path in _run_folders(folder):
        try:
            name = folder.resolve().name if path == folder else path.relative_to(folder).as_posix()
            runs.append(_read_run(name, RunFolder(path), style.deadlines))
        except UserError as error:
            notes.append(f"Left out: {error}")
    if not runs:
        raise UserError(
            f"found no run under {folder}. {notes[0] if notes else 'A run is a folder with a config.json.'}"
        )
    groups = []
    for same in bunch(_with_common_envs(runs, notes), lambda run: as_key(_settings(run.config))):
        for alike in _by_agent_code(same, notes):
            alike.sort(key=lambda run: (run.config["seed"], -run.step))
            by_seed = bunch(alike, lambda run: run.config["seed"])
            settings = _settings(alike[0].config) | {"code": _code(alike[0].config, "agent")}
            groups.append(Group(settings, [first for first, *_ in by_seed], style.last))
            notes += [
                f"Left out: {twin.name} repeats the seed of {one.name}." for one, *rest in by_seed for twin in rest
            ]
    notes = [*(note for group in groups for run in group.runs for note in _notes_on(run, group)), *notes]
    study = Study(groups, [*notes, *_not_started(folder)], style.labels)
    _check_names(Study(groups, [], {}), style)
    return study


def _read_run(name: str, folder: RunFolder, deadlines: Sequence[int]) -> Run:
    config, arrivals = _checked(folder.config()), folder.arrivals()
    rows = [in_todays_units(config, row) for row in folder.rows()]
    # Past an episode's end, nothing is known of arrival.
    deadlines = [steps for steps in deadlines if steps <= config.get("episode_length", RunSettings.episode_length)]
    for row in rows:
        # JSON has no infinity, so "never" is stored as null.
        if row.get(ARRIVAL_TIME, 0) is None:
            row[ARRIVAL_TIME] = math.inf
        if own := arrivals.get(row["step"]):
            row |= {f"{WITHIN}{steps}": float((own.event & (own.time <= steps)).mean()) for steps in deadlines}
    return Run(name, config, rows, arrivals.get(rows[-1]["step"]) if rows else None)


def _check_names(study: Study, style: Style) -> None:
    agents = {name for group in study.groups for name in study.names_of(group)}
    if style.baseline and style.baseline not in agents and style.baseline.lower() not in agents:
        raise unknown_name("baseline", style.baseline, agents, f"These runs have {', '.join(sorted(agents))}.")
    envs = {group.settings[name] or "" for group in study.groups for name in ("env", "eval_env")}
    metrics = [*(score.metric for score in SCORES.values()), *style.further]
    known = {*agents, *envs, *map(short_name, envs), *distinct_names(envs).values(), *map(study.title, study.groups)}
    known |= {*SCORES, *metrics, *map(study.heading, metrics)}
    for name in style.labels.keys() - known:
        raise unknown_name("name in --label:", name, known, "It takes an agent, a task or a metric of this report.")


def _run_folders(folder: Path) -> list[Path]:
    """Each once, also through links, and under its own name if that is in the folder too."""
    found, seen, links = [], set(), [folder]
    for top in links:
        for place, folders, files in os.walk(top):
            if (real := Path(place).resolve()) in seen:
                folders.clear()
                continue
            seen.add(real)
            found += [Path(place)] if "config.json" in files else []
            links += [path for name in sorted(folders) if (path := Path(place, name)).is_symlink()]
    return sorted(found)


def _with_common_envs(runs: list[Run], notes: list[str]) -> Iterator[Run]:
    """Runs in environments that compute the same all get the first one's names for them, wherever its files were."""
    firsts: list[Run] = []
    for run in runs:
        first = next((first for first in firsts if _share_envs(first.config, run.config)), run)
        if first is run:
            if namesake := next(
                (other for other in firsts if _env_names(other.config) == _env_names(run.config)), None
            ):
                notes.append(f"Kept apart: the environment changed between {namesake.name} and {run.name}.")
            firsts.append(run)
        records = [first.config.get("identity"), _code(first.config, "env"), *map(first.config.get, OBJECTS)]
        version = f"{zlib.crc32(as_key(records).encode()):08x}" if any(records) else None
        names = {name: first.config.get(name) for name in NAMES_OF_ENVS}
        yield dataclasses.replace(run, config=run.config | names | {"env_version": version})


def _share_envs(one: Config, other: Config) -> bool:
    was_edited = any("+" in checksum for config in (one, other) for checksum in _code(config, "env").values())
    if not was_edited and (is_same := same_envs(one, other)) is not None:
        return is_same
    are_same_objects = all(one.get(name) == other.get(name) for name in OBJECTS)
    return _env_names(one) == _env_names(other) and are_same_objects and not _edits(one, other, "env")


def _env_names(config: Config) -> list[str | None]:
    """A file's folder counts only where there is no checksum of it."""
    shortened = short_name if _code(config, "env") else str
    return [shortened(config["env"]), shortened(config.get("eval_env") or ""), config.get("env_args")]


def _by_agent_code(runs: list[Run], notes: list[str]) -> list[list[Run]]:
    """Parts the runs wherever a file of their agent was edited between them."""
    parts: list[list[Run]] = []
    for twins in bunch(runs, lambda run: as_key(_code(run.config, "agent"))):
        run = twins[0]
        same = next((part for part in parts if not any(_edits(run.config, o.config, "agent") for o in part)), None)
        if same is None and parts:
            files = " and the ".join(_edits(run.config, parts[0][0].config, "agent")) or "code"
            notes.append(f"Kept apart: the {files} changed between {parts[0][0].name} and {run.name}.")
        if same is None:
            parts.append(same := [])
        same += twins
    return parts


def _code(config: Config, role: str) -> dict[str, str]:
    return {name: checksum for name, checksum in config["code"].items() if name.startswith(f"{role} ")}


def _edits(one: Config, other: Config, role: str) -> list[str]:
    return [name for name, checksum in _code(one, role).items() if other["code"].get(name, checksum) != checksum]


def _checked(config: Config) -> Config:
    missing = {"agent", "env", "seed", "total_env_steps", "planned_steps"} - set(config)
    if missing:
        raise UserError(f"a config.json lacks {', '.join(sorted(missing))}.")
    return {"code": {}} | config


def _notes_on(run: Run, group: Group) -> Iterator[str]:
    config, scored = run.config, run.rows[-group.last :]
    yield from (f"Doubtful: {run.name}: {doubt}" for doubt in config.get("doubts", ()))
    if run.has_failed:
        counted = f"at its last score, from step {run.step:,}" if run.rows else "as reaching no goal"
        yield f"Failed: {run.name}: {config['failure']} It counts {counted}."
    elif not run.is_finished:
        yield f"Unfinished: {run.name}, at step {run.step:,} of {config['planned_steps']:,}."
    elif len(scored) < group.last:
        yield f"{run.name} has only {len(scored)} evaluations to average."
    if config.get("init_from"):
        steps = f" for {config['pretrained_steps']:,} steps" if config.get("pretrained_steps") else ""
        yield f"Pretrained{steps}, which are not counted: {run.name}, from {config['init_from']}."
    if run.rows and (lost := run.rows[-1].get("training/blowups")):
        yield f"{lost:,} training episodes of {run.name} became non-finite and were dropped."
    if lost := sum(row.get("eval/blowups") or 0 for row in scored):
        played = len(scored) * config.get("num_eval_envs", RunSettings.num_eval_envs)
        yield f"{lost:,.0f} of the {played:,} scored episodes of {run.name} became non-finite, and ended there."


def _not_started(folder: Path) -> list[str]:
    try:
        planned = json.loads((folder / GRID_FILE).read_bytes())
    except (OSError, ValueError):
        planned = []
    return [f"Not started: {name}." for name in planned if not (folder / str(name) / "config.json").exists()]


def _settings(config: Config) -> Config:
    """A setting that is newer than a run has its default there."""
    kinds = [RunSettings, *([BUILT_IN_AGENTS[config["agent"]]] if config["agent"] in BUILT_IN_AGENTS else [])]
    config = dict.fromkeys((*PLACE, *CONTENTS)) | defaults_of(*kinds) | config | (config.get("retired") or {})
    left_out = BOOKKEEPING | RECORDS | {"seed"}
    settings = {name: value for name, value in config.items() if name not in left_out}
    return settings | ({"retired": True} if config.get("retired") else {})
