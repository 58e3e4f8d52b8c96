import signal

TAKEN_OVER = "another process has taken over"


def test_two_deciders_at_once_decide_each_event_once(deployment):
    for _ in range(20):
        deployment.announce()
    deciders = [deployment.start("decider", state) for state in ("first", "second")]
    for decider in deciders:
        deployment.wait(
            lambda each=decider: "is ready" in each.output or TAKEN_OVER in each.output, "a claim"
        )
    for _ in range(5):
        deployment.play(learn=False)

    deployment.assert_one_decision_for_each_event()
    assert sum(f"decided 'event-{deployment.events - 1}'" in each.output for each in deciders) <= 1
    deployment.wait(lambda: any(each.process.poll() for each in deciders), "one that has ended")
    assert {each.process.poll() for each in deciders} == {None, 1}


def test_two_learners_at_once_publish_each_model_once(deployment):
    deployment.start("decider")
    first = deployment.start("learner", "first")
    deployment.play()
    second = deployment.start("learner", "second").wait_for("is ready")
    deployment.play()

    assert first.exit_code() == 1
    assert TAKEN_OVER in first.output
    deployment.assert_all_was_learned(second)


def test_a_paused_decider_that_wakes_after_its_replacement_publishes_nothing(deployment):
    paused = deployment.start("decider", "first")
    deployment.play(learn=False)
    paused.set_trap("mid-publish", signal.SIGSTOP)
    deployment.announce()
    deployment.wait(lambda: paused.trap_has_sprung, "a pause")
    replacement = deployment.start("decider", "second")
    deployment.await_decision()

    paused.process.send_signal(signal.SIGCONT)
    assert paused.exit_code() == 1
    assert TAKEN_OVER in paused.output
    deployment.play(learn=False)
    replacement.stop()
    deployment.assert_one_decision_for_each_event()


def test_start_and_stop_a_second_decider(deployment, crb):
    first = deployment.start("decider", "first").wait_for("is ready")
    deployment.start("decider", "second").wait_for("is ready").stop()
    assert first.exit_code() == 1  # With no event to decide.
    assert TAKEN_OVER in first.output
    assert TAKEN_OVER in crb("status", *deployment.options).stdout
