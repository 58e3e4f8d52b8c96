import resource
import shutil
from contextlib import ExitStack
from functools import partial

import pytest
from kafka import TopicPartition

from tests.support.deployment import Deployment
from tests.support.kafka_broker import admin_client
from tests.support.logs import wait_until
from tests.support.needs import missing


def test_state_folder_deleted_and_checkpoint_truncated(deployment):
    """The two share their workers, which are slow to start."""
    decider, learner = workers = [deployment.start(role) for role in ("decider", "learner")]

    def delete_the_folder():
        shutil.rmtree(decider.state_dir)

    def truncate_the_checkpoints():
        for worker in workers:
            whole = worker.checkpoint.read_bytes()
            worker.checkpoint.write_bytes(whole[: len(whole) // 2])

    deployment.play()
    for harm, notice in (
        (delete_the_folder, "no checkpoint"),
        (truncate_the_checkpoints, "the checkpoint is damaged"),
    ):
        for worker in workers:
            worker.stop()
        harm()
        for worker in workers:
            worker.start()
        deployment.play()
        for worker in workers:
            worker.wait_for(notice)
    deployment.assert_one_decision_for_each_event()
    deployment.assert_all_was_learned(learner)


def test_state_folder_deleted_under_a_running_decider(deployment):
    decider = deployment.start("decider")
    deployment.play(learn=False)
    shutil.rmtree(decider.state_dir)
    deployment.play(learn=False)
    decider.stop()
    decider.start()
    decider.wait_for("resuming after")
    deployment.play(learn=False)
    deployment.assert_one_decision_for_each_event()


def test_disk_full(deployment):
    """The decider can write to no file: not its checkpoint, nor the embedded log."""
    if not hasattr(resource, "prlimit"):
        missing("a full disk is simulated with Linux's prlimit")
    decider = deployment.start("decider")
    deployment.play(learn=False)
    deployment.wait(lambda: decider.checkpoint, "a checkpoint")
    limits = resource.prlimit(decider.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(decider.process.pid, resource.RLIMIT_FSIZE, (0, limits[1]))

    deployment.announce()
    decider.wait_for("cannot write the checkpoint")
    if deployment.broker.endswith(".db"):
        decider.wait_for("the disk is full")
        assert len(deployment.records("decisions")) == 1
    else:
        deployment.await_decision()

    resource.prlimit(decider.process.pid, resource.RLIMIT_FSIZE, limits)
    deployment.await_decision()
    deployment.play(learn=False)
    decider.stop()
    decider.start()
    decider.wait_for("resuming after").wait_for("is ready")
    deployment.assert_one_decision_for_each_event()


@pytest.mark.parametrize("kind", ["observations", "decisions"])
def test_offsets_out_of_retention(tmp_path, kafka_broker, kind):
    with Deployment(tmp_path, kafka_broker) as deployment, admin_client(kafka_broker) as admin:
        decider = deployment.start("decider")
        deployment.play(learn=False)
        decider.stop()
        shutil.rmtree(decider.state_dir)
        deployment.assert_one_decision_for_each_event()
        admin.delete_records({TopicPartition(deployment.topic(kind), 0): 1})

        decider.start()
        assert decider.exit_code() == 1
        assert (
            f"{deployment.topic(kind)} partition 0: offsets 0 to 0 were deleted" in decider.output
        )
        assert "--accept-loss" in decider.output
        assert len(deployment.records("decisions")) == 1

        decider.options.append("--accept-loss")
        decider.start()
        decider.wait_for("is ready")
        deployment.play(learn=False)
        deployment.assert_one_decision_for_each_event()


def test_embedded_log_put_back_from_an_older_copy(tmp_path):
    path, backup = tmp_path / "log.db", tmp_path / "backup"
    with Deployment(tmp_path, str(path)) as deployment:
        deployment.log.close()
        shutil.copy(path, backup)
        deployment.connect()
        decider = deployment.start("decider")
        for _ in range(2):
            deployment.play(learn=False)
        decider.stop()
        deployment.log.close()
        shutil.copy(backup, path)

        decider.start()
        assert decider.exit_code() == 1
        assert "this is another log, or an older copy" in decider.output


def test_give_two_programs_one_state_folder(tmp_path):
    broker, programs = str(tmp_path / "log.db"), {}
    with ExitStack() as stack:
        for events in (1, 2):
            (tmp_path / str(events)).mkdir()
            deployment = stack.enter_context(Deployment(tmp_path / str(events), broker))
            programs[events] = deployment, deployment.start("decider", tmp_path / "shared")
        for events, (deployment, decider) in programs.items():
            for _ in range(events):
                deployment.play(learn=False)
            wait_until(partial(has_read, decider, events), "it has read its decisions")
            decider.stop()
        for events, (_, decider) in programs.items():
            decider.start()
            decider.wait_for(f"resuming after {events} decisions")


def has_read(decider, decisions):
    return decider.metric("crb_decisions_total", context=("mild", "hot")[decisions - 1])
