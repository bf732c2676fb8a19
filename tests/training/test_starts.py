"""How training episodes may differ from the task's: without the walls at first, or with the object in the hand."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import assert_same_state, configured

from jaxgcrl_srl import UserError, evaluate, make_env, train
from jaxgcrl_srl.envs.ground import walls_of, without_walls
from jaxgcrl_srl.store.checkpoints import stored_params
from jaxgcrl_srl.store.folder import RunFolder

SMALL = "--preset smoke --depth 1 --min-replay-size 256 --num-envs 16 --num-eval-envs 16 --no-fixed-starts"
# The U maze's first cell is centred on (4, 4), and its outer walls begin 2 m from there.
START, TO_THE_WALL = 4, 2


def trainer_of(flags):
    configuration = configured(f"{SMALL} {flags}")
    return configuration.trainer(*configuration.make_envs())


@pytest.mark.parametrize(("env", "count"), [("ant_u_maze", 18), ("ant", 0), ("toys:Point", 0)])
def test_the_walls_are_found_in_the_model(env, count):
    assert len(walls_of(make_env(env))) == count


@pytest.mark.slow
@pytest.mark.parametrize("fast", [True, False])
def test_a_robot_that_is_thrown_at_a_wall_passes_only_in_the_copy_without_walls(fast):
    def lowest_x(env):
        start = env.pipeline_init(env.sys.init_q.at[:2].set(START), np.r_[-12.0, np.zeros(env.sys.qd_size() - 1)])
        later = jax.lax.scan(lambda state, _: (env.pipeline_step(state, np.zeros(8)), state.q[0]), start, None, 12)
        return later[1].min()

    maze = make_env("ant_u_maze", fast_physics=fast)
    assert lowest_x(without_walls(maze)) < START - TO_THE_WALL < lowest_x(maze)


@pytest.mark.slow
def test_practice_ends_its_episodes_and_leaves_the_evaluation_its_walls():
    trainer = trainer_of("--env ant_u_maze --practice-steps 512")
    trainer.compile()
    state, ages = trainer.start(), []
    for iteration in range(3):
        state, _ = trainer.iterate(state, iteration)
        ages.append(int(state.episodes.age.max()))
    assert ages == [16, 0, 16]
    places = {name: workers.simulator.env.sys.geom_pos[:, 0].min() for workers, name in trainer._unrolls.items()}
    assert places["practice"] < -900 < places["unroll"]
    assert trainer.evaluators is trainer.collectors


@pytest.mark.slow
def test_a_run_resumes_exactly_across_the_end_of_its_practice():
    flags = {"preset": "smoke", "depth": 1, "relative_goals": True, "route_network": True, "practice_steps": 900}
    train("srl", "ant_u_maze", **flags, total_env_steps=2048, run_dir="whole")
    for steps in (768, 2048):
        train("srl", "ant_u_maze", **flags, total_env_steps=steps, run_dir="parts")
    assert_same_state("whole", "parts")
    _, params = stored_params(RunFolder("whole"))
    assert all(params[network]["route"]["out"]["kernel"].any() for network in ("actor", "critic"))
    assert np.isfinite(evaluate("whole", episodes=2)["calibration_error"])


def test_networks_from_another_run_do_not_practise():
    configuration = configured(f"{SMALL} --env ant_u_maze --practice-steps 512")
    begun = dataclasses.replace(configuration, run=dataclasses.replace(configuration.run, init_from="other"))
    envs = configuration.make_envs()
    assert [each.trainer(*envs).schedule.practice for each in (configuration, begun)] == [2, 0]


@pytest.mark.slow
def test_only_training_episodes_after_the_first_start_with_the_cube_between_the_fingers():
    trainer = trainer_of("--env arm_binpick_hard --start-in-hand 0.5 --episode-length 4 --dwell 1")
    params, workers = trainer.start().learner.params, trainer.collectors

    def is_held_at_each_start(exploring):
        _, seen = workers.program(np.zeros(4, np.uint32), np.uint32(exploring), params, workers.unstarted())
        starts = np.asarray(seen.transitions.observation[:, ::4])
        cube, wrist, gap = starts[..., :3], starts[..., 10:13], starts[..., 16]
        # The cube is 6 cm wide, and the fingers' tips are 24 cm from the wrist.
        return np.isclose(gap, 0.06, atol=1e-3) & np.isclose(np.linalg.norm(cube - wrist, axis=-1), 0.22, atol=0.01)

    held = is_held_at_each_start(exploring=True)
    assert not held[:, 0].any()
    assert 0.3 < held[:, 1:].mean() < 0.7
    assert not is_held_at_each_start(exploring=False).any()


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--practice-steps 9", "walls"),
        ("--start-in-hand 0.5", "fingers"),
        ("--relative-actions 0.25", "targets"),
        ("--relative-goals --route-network", "torso"),
        ("--route-network", "--relative-goals"),
    ],
)
def test_each_is_refused_where_it_cannot_be_done(flag, cause):
    with pytest.raises(UserError, match=cause):
        trainer_of(f"--env toys:Point {flag}")
