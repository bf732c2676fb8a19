"""A run survives signals, kills, damage and a full disk, and ends with the very numbers of an unbroken run."""

import json
import random
import resource
import shutil
import signal
import time
from pathlib import Path

import pytest
from helpers import TOY, assert_same_state, checkpoints, rows, snapshot, start, untimed_rows, wait_until

from jaxgcrl_srl import cli, load_policy
from jaxgcrl_srl.store.folder import RunFolder
from jaxgcrl_srl.training.trainer import Trainer

LONG = f"train {TOY} --total-env-steps 40000 --num-evals 12"

# One worker runs these, so that the unbroken run is made once.
pytestmark = pytest.mark.xdist_group("resume")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert cli.run([*LONG.split(), "--run-dir", str(folder)]) == 0
    return folder


@pytest.fixture
def finished(unbroken):
    return shutil.copytree(unbroken, Path("run"))


def assert_ends_as(unbroken, jaxgcrl):
    printed = jaxgcrl(f"{LONG} --run-dir run")
    assert untimed_rows("run") == untimed_rows(unbroken)
    assert_same_state("run", unbroken)
    assert len(checkpoints("run")) == 2
    return printed


def saves():
    return max((checkpoint.serial for checkpoint in checkpoints("run")), default=0)


def started_and_saved(flags):
    before, process = saves(), start(f"{LONG} --run-dir run {flags}")
    wait_until(lambda: saves() > before, process)
    return process


@pytest.mark.slow
def test_kills_at_random_times_and_in_mid_save_change_nothing(unbroken, jaxgcrl):
    chance, drafts = random.Random(0), 0
    for in_mid_save in (False, True):
        process = started_and_saved("--checkpoint-minutes 0")
        time.sleep(chance.uniform(0, 0.3))
        while in_mid_save:
            wait_until(Path("run/ckpt/saving/state-0.safetensors").exists, process, pause=0)
            process.send_signal(signal.SIGSTOP)
            time.sleep(0.05)
            if Path("run/ckpt/saving").exists():
                break
            process.send_signal(signal.SIGCONT)
        process.kill()
        process.communicate()
        drafts += Path("run/ckpt/saving").exists()
    assert drafts >= 1
    assert "Resuming from the last good checkpoint" in assert_ends_as(unbroken, jaxgcrl).out
    assert len(list(Path("run/ckpt").iterdir())) == 2


@pytest.mark.slow
def test_signals_save_and_leave_and_a_second_process_is_refused(unbroken, jaxgcrl):
    # test_library.py sends SIGINT.
    for number in (signal.SIGTERM, signal.SIGUSR1):
        process = started_and_saved("")
        process.send_signal(signal.SIGSTOP)
        evaluations, saved = len(checkpoints("run")[0].progress().rows), saves()
        assert "another process" in jaxgcrl(f"{LONG} --run-dir run", status=2).err
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        output = process.communicate()[0]
        assert process.returncode == 128 + number, output
        assert f"Saved at step {checkpoints('run')[0].step:,}" in output
        assert saves() > saved
        # It did not wait for the next evaluation.
        assert len(rows("run")) == evaluations
    assert_ends_as(unbroken, jaxgcrl)


@pytest.mark.parametrize("damage", ["flip", "truncate", "delete"])
@pytest.mark.slow
def test_a_damaged_newest_checkpoint_gives_way_to_the_one_before(finished, unbroken, jaxgcrl, damage):
    file = checkpoints(finished)[0].path / ("progress.json" if damage == "delete" else "state-0.safetensors")
    content = file.read_bytes()
    file.unlink()
    if damage != "delete":
        file.write_bytes(content[:-9] + (bytes([content[-9] ^ 1]) + content[-8:] if damage == "flip" else b""))
    assert "damaged; using the last good checkpoint" in assert_ends_as(unbroken, jaxgcrl).err


def test_a_run_with_no_good_checkpoint_is_left_as_it_is(finished, jaxgcrl):
    for checkpoint in checkpoints(finished):
        (checkpoint.path / "state-0.safetensors").write_bytes(b"damaged")
    before = snapshot(finished)
    assert "every checkpoint" in jaxgcrl(f"{LONG} --run-dir run", status=2).err
    assert snapshot(finished) == before
    assert load_policy(finished)([0, 0, 1, 1]).shape == (2,)
    shutil.rmtree("run/ckpt")
    assert "no checkpoint to go on from" in jaxgcrl(f"{LONG} --run-dir run", status=2).err
    assert len(rows("run")) == 12


@pytest.mark.slow
def test_a_full_disk_stops_the_run_and_keeps_the_last_checkpoint(finished, unbroken, jaxgcrl):
    shutil.rmtree(checkpoints(finished)[0].path)
    before, process = snapshot("run/ckpt"), start(f"{LONG} --run-dir run")
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (40_000, 40_000))
    output = process.communicate()[0]
    assert (process.returncode, snapshot("run/ckpt")) == (1, before), output
    assert "Is the disk full? The last good checkpoint" in output
    assert_ends_as(unbroken, jaxgcrl)


@pytest.mark.slow
def test_a_larger_total_extends_a_finished_run(unbroken, jaxgcrl):
    jaxgcrl(f"{LONG} --run-dir run --total-env-steps 1000")
    first = rows("run")
    jaxgcrl(f"{LONG} --run-dir run")
    assert rows("run")[: len(first)] == first
    assert [row["step"] for row in rows("run")[len(first) :]] == [row["step"] for row in rows(unbroken)]
    assert_same_state("run", unbroken)


def test_a_run_that_was_archived_without_its_state_is_finished_and_not_damaged(finished, jaxgcrl):
    for file in list(finished.glob("ckpt/*/state-*")):
        file.unlink()
    assert "already made" in jaxgcrl(f"{LONG} --run-dir run").out
    assert "have been deleted" in jaxgcrl(f"{LONG} --run-dir run --total-env-steps 1e5", status=2).err


def test_a_run_whose_reader_has_left_saves_and_leaves_quietly(jaxgcrl, monkeypatch):
    def show(_, steps, row):
        if steps == 1280:
            raise BrokenPipeError

    monkeypatch.setattr("jaxgcrl_srl.runs.display.ProgressDisplay.show", show)
    assert (jaxgcrl(f"{LONG} --run-dir run", status=141).err, checkpoints("run")[0].step) == ("", 1280)


def test_an_equal_total_does_nothing_and_changed_settings_are_refused(finished, jaxgcrl):
    jaxgcrl(f"{LONG} --run-dir run")
    before = snapshot(finished)
    assert "already made" in jaxgcrl(f"{LONG} --run-dir run").out
    refusal = jaxgcrl(f"{LONG} --run-dir run --dwell 2 --seed 5 --total-env-steps 9", status=2).err
    assert "--total-env-steps was 40000, now 9; --seed was 0, now 5; --dwell was 1, now 2" in refusal
    assert snapshot(finished) == before


def test_training_episodes_can_be_shorter_than_those_of_evaluation(jaxgcrl):
    assert "episodes of 65 (8 in training)" in jaxgcrl(f"train {TOY} --train-episode-length 8 --run-dir run").out
    assert (rows("run")[-1]["training/episodes"], rows("run")[-1]["eval/avg_episode_length"]) == (768 / 8, 65)


def test_a_folder_of_jaxgcrls_own_command_is_not_overwritten(jaxgcrl):
    Path("run/ckpt").mkdir(parents=True)
    assert "holds other results" in jaxgcrl(f"{LONG} --run-dir run", status=2).err


def test_steps_stay_exact_past_a_billion(finished, jaxgcrl, monkeypatch):
    progress = checkpoints(finished)[0].progress()
    progress.iterations = 40_000_001
    monkeypatch.setattr("jaxgcrl_srl.store.checkpoints.Checkpoint.progress", lambda _: progress)
    jaxgcrl(f"{LONG} --run-dir run --total-env-steps {40_000_002 * 128 + 1}")
    assert rows("run")[-1]["step"] == rows("run")[-1]["training/envsteps"] == 5_120_000_384


def test_a_loss_that_is_not_finite_stops_the_run_with_its_last_checkpoint_intact(jaxgcrl, monkeypatch):
    iterate = Trainer.iterate

    def poisoned(trainer, state, iteration):
        if iteration == 40:
            state = state.replace(replay=state.replay.replace(action=state.replay.action * float("nan")))
        return iterate(trainer, state, iteration)

    monkeypatch.setattr(Trainer, "iterate", poisoned)
    message = jaxgcrl(f"{LONG} --run-dir run --checkpoint-minutes 0", status=1).err
    assert "not finite (NaN or infinity) at step 5,248. The last good checkpoint, at step 5,120, is intact" in message
    assert abs(load_policy("run")([0, 0, 1, 1])).max() < 1


@pytest.mark.slow
def test_blow_ups_cost_their_episodes_and_nothing_else(jaxgcrl):
    assert "non-finite" in jaxgcrl("train --env toys:Volcano --preset smoke --depth 1 --run-dir run").out
    last = rows("run")[-1]
    assert 0 < last["training/blowups"] < last["training/episodes"]
    assert 0 < last["eval/blowups"] < 8
    assert [name for name, value in last.items() if value is None] == ["eval/median_arrival_time"]
    assert RunFolder("run").is_finished()
    assert json.loads(jaxgcrl("eval run --json").out)["blowups"] > 0
