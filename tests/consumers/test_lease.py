"""Who has a role, one heartbeat at a time."""

from contextlib import closing

import pytest

from crb.consumers.runtime.lease import HEARTBEAT_S, MISSED_HEARTBEATS, Lease
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.transport.connect import open_log
from crb.pipeline.transport.log import Replaced
from crb.pipeline.transport.topics import workers_spec
from tests.support.kafka_broker import unique_name
from tests.support.logs import values


@pytest.fixture
def lease(broker):
    name = unique_name()
    with closing(open_log(broker)) as log:
        log.create([workers_spec(name)])

        def make(standby=False, role="decider"):
            made = Lease(log, name, role, standby)
            made.open()
            made.settle()
            return made

        yield make


def beats_until_it_takes_over(standby):
    return next(count for count in range(1, 100) if standby.beat() and standby.settle())


def test_a_standby_waits_while_it_hears_the_holder_and_then_for_under_30_seconds(lease):
    holder, standby = lease(), lease(standby=True)
    for _ in range(3):
        for _ in range(MISSED_HEARTBEATS - 1):
            standby.beat()
            assert not standby.settle()
        holder.beat()
    assert 10 < beats_until_it_takes_over(standby) * HEARTBEAT_S < 25
    with pytest.raises(Replaced):
        holder.settle()


def test_another_roles_heartbeats_do_not_count(lease):
    learner, standby = lease(role="learner"), lease(standby=True)
    for _ in range(MISSED_HEARTBEATS):
        learner.beat()
        standby.beat()
    assert standby.settle()
    assert learner.settle()


def test_a_replaced_process_never_claims_again_even_when_the_role_is_vacant(lease):
    old, new = lease(), lease()
    with new.beating(lambda: True):
        pass
    for _ in range(2):
        with pytest.raises(Replaced, match="another process has taken over"):
            old.settle()
    assert lease(standby=True).held


def test_a_standby_whose_claim_crosses_a_new_deciders_gives_way(lease):
    standby = lease(standby=True)
    newcomer = lease()
    standby._write("claim")  # As if it had found the role vacant just before.
    assert newcomer.settle()
    assert not standby.settle()


def test_a_stuck_worker_sends_no_heartbeat(lease, monkeypatch):
    monkeypatch.setattr("crb.consumers.runtime.lease.HEARTBEAT_S", 0.001)
    holder, standby = lease(), lease(standby=True)
    with holder.beating(lambda: False):
        assert beats_until_it_takes_over(standby) == MISSED_HEARTBEATS


def test_a_worker_produces_inputs_only_while_it_has_its_role(rig, broker):
    made = rig(broker)
    old, new = (LogSession(made.log, made.program.name, "dispatcher") for _ in range(2))
    old.connect()
    before = old.save()
    old.produce("outcomes", [(b"key", b"first")])
    assert old.save() != before  # So a checkpoint is due.
    new.connect()
    with pytest.raises(Replaced):
        old.produce("outcomes", [(b"key", b"second")])
    assert values(made.log, old.topic("outcomes")) == [b"first"]
