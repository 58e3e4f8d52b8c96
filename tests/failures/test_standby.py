import json
import signal

from tests.support.logs import wait_until

STANDING_BY = "the standby decider of"


def states(deployment):
    return sorted(each.state for each in deployment.status().workers)


def test_a_standby_leaves_a_living_decider_alone_and_takes_over_from_a_dead_one(deployment):
    first = deployment.start("decider").wait_for("is ready")
    # In the same state folder, which is the default.
    standby = deployment.start("decider", "state", "--standby").wait_for(STANDING_BY)
    deployment.play(learn=False)
    wait_until(lambda: states(deployment) == ["active", "standby"], "both are heard")
    assert standby.get("/readyz")[0] == 200
    assert standby.metric("crb_worker_ready", role="standby") == 1
    assert standby.metric("crb_decisions_total") is None

    first.set_trap("mid-publish", signal.SIGKILL)
    assert "taking over" not in standby.output
    deployment.play(learn=False)
    standby.wait_for("since the decider is silent").wait_for("decided 'event-1'")
    assert "decided 'event-0'" not in standby.output
    wait_until(lambda: standby.metric("crb_worker_ready", role="decider") == 1, "it says so")

    first.start()
    first.wait_for("is ready")
    wait_until(lambda: standby.output.count(STANDING_BY) == 2, "it stands by again")
    deployment.play(learn=False)
    first.wait_for("decided 'event-2'").stop()
    standby.wait_for("since the decider has stopped")
    deployment.play(learn=False)
    standby.stop()
    deployment.assert_one_decision_for_each_event()
    assert states(deployment) == ["stopped"]


def test_of_two_standbys_one_decides_and_a_paused_one_wakes_to_stand_by(deployment):
    pair = [deployment.start("decider", state, "--standby") for state in ("one", "other")]
    deployment.play(learn=False)
    for each in pair:
        each.set_trap("mid-publish", signal.SIGSTOP)
    deployment.announce()
    deployment.wait(lambda: any(each.trap_has_sprung for each in pair), "a pause")
    paused, other = sorted(pair, key=lambda each: not each.trap_has_sprung)
    other.set_trap("never", signal.SIGSTOP)
    deployment.await_decision()

    before = paused.output.count(STANDING_BY)
    paused.process.send_signal(signal.SIGCONT)
    wait_until(lambda: paused.output.count(STANDING_BY) > before, "it stands by")
    deployment.play(learn=False)
    other.wait_for("decided 'event-2'")
    deployment.assert_one_decision_for_each_event()


def test_a_standby_publishes_only_the_dead_letters_that_the_decider_did_not(deployment):
    def letters():
        return [json.loads(each.value)["offset"] for each in deployment.records("dead-letters")]

    def refuse_and_stop():
        deployment.publisher.records("observations", [(None, b"{")])
        standby.start()
        standby.wait_for(STANDING_BY).stop()

    first = deployment.start("decider", "first").wait_for("is ready")
    standby = deployment.start("decider", "second", "--standby").wait_for(STANDING_BY)
    standby.stop()
    refuse_and_stop()
    deployment.wait(letters, "a letter")
    first.process.kill()
    refuse_and_stop()  # It has moved past a record that nobody has reported.

    standby.start()
    standby.wait_for("resuming after").wait_for("INFO    the decider of")
    assert letters() == [0, 1]
