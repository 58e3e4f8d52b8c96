"""Learning on a real Dask scheduler and its workers."""

import json
import os
import signal
from contextlib import closing
from pathlib import Path

import dask
import pytest

from crb.pipeline.cluster import Cluster
from crb.pipeline.engine import evidence_store
from crb.pipeline.learning import learn
from crb.schemas.errors import InputError, ShardsLost
from tests.support.dask_cluster import DaskCluster
from tests.support.deployment import Deployment
from tests.support.logs import wait_until
from tests.support.secure_broker import make_certificate
from tests.support.sharded import assert_same_model, played, program_for

EXAMPLE = Path(__file__).parents[2] / "examples" / "event_log.csv"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with DaskCluster(tmp_path_factory.mktemp("dask")) as running:
        yield running.add_workers(3)


def solved(engine, runner):
    return runner.persist(lambda: engine.epoch().solve(engine.program, None, None))


def test_a_worker_killed_in_mid_solve_costs_only_time(running, monkeypatch, caplog):
    """The same model comes from one machine, from three workers, and from two."""
    program = program_for(states={})
    expected = played(program, 5000).epoch().solve(program, None, None)
    monkeypatch.setattr(evidence_store, "SHARD_USERS", 700)
    with closing(Cluster(running.address)) as cluster:
        engine = played(program, 5000, runner=cluster)
        of_three = solved(engine, cluster)
        assert_same_model(of_three, expected)
        assert (len(cluster.workers), cluster.shards) == (3, 8)
        sent_bytes, solve = cluster.sent_bytes, learn.solve_fast
        assert sent_bytes == 5000 * 6 * 10

        def kill_and_solve(*arguments):
            running.workers[0].kill()
            return solve(*arguments)

        monkeypatch.setattr(learn, "solve_fast", kill_and_solve)
        of_two = solved(engine, cluster)
        assert "is gone, with its shards" in caplog.text
        assert (len(cluster.workers), cluster.shards) == (2, 8)
        assert sent_bytes < cluster.sent_bytes < 1.5 * sent_bytes  # Only the dead one's again.
    assert of_two.model.indices.tobytes() == of_three.model.indices.tobytes()


def test_a_backtest_gives_the_same_on_the_cluster(running, crb):
    log = "".join(EXAMPLE.read_text().splitlines(keepends=True)[: 1 + 60 * 8])
    Path("log.csv").write_text(log)
    alone, there = (
        json.loads(crb("backtest", "log.csv", "--budget", 12, "--json", *more).stdout)
        for more in ([], ["--cluster", running.address])
    )
    assert there == alone


def test_a_steps_own_error_is_not_taken_for_a_loss(running):
    with closing(Cluster(running.address)) as cluster, pytest.raises(ZeroDivisionError):
        cluster.persist(lambda: cluster.gather([cluster.submit(0, divmod, 1, 0)]))


def test_a_worker_of_another_release_is_named(running, monkeypatch):
    monkeypatch.setattr("crb.pipeline.cluster.__version__", "9.9")
    with (
        closing(Cluster(running.address)) as cluster,
        pytest.raises(ShardsLost, match=r"has crb 0.* needs 9.9"),
    ):
        cluster.prepare()


def test_a_scheduler_that_hangs_is_given_up_on(running, monkeypatch):
    monkeypatch.setattr("crb.pipeline.cluster._ANSWER_S", 1)
    with closing(Cluster(running.address)) as cluster:
        cluster.prepare()
        running.scheduler.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(ShardsLost, match="is away"):
                cluster.gather([cluster.submit(0, os.getpid)])
        finally:
            running.scheduler.send_signal(signal.SIGCONT)


def test_with_the_scheduler_away_the_learner_waits_and_the_decider_goes_on(tmp_path):
    with (
        DaskCluster(tmp_path) as running,
        Deployment(tmp_path, str(tmp_path / "log.db")) as deployment,
    ):
        running.add_workers(1)
        deployment.start("decider")
        learner = deployment.start("learner", "state", "--cluster", running.address)
        deployment.play()
        assert learner.metric("crb_cluster_workers") == learner.metric("crb_cluster_shards") == 1
        last = deployment.manifests()[-1].model

        for process in (running.scheduler, *running.workers):
            process.kill()
            process.wait()
        deployment.play(learn=False)
        learner.wait_for("waiting, while the last model stays in use")
        deployment.play(learn=False)
        assert learner.metric("crb_cluster_connected") == 0
        assert deployment.assert_one_decision_for_each_event()[-1].model == last

        running.start_scheduler()
        running.add_workers(1)
        deployment.await_model()
        wait_until(lambda: learner.metric("crb_cluster_connected") == 1, "it says so")
        deployment.assert_all_was_learned(learner)


def test_with_tls_only_a_client_with_a_certificate_gets_in(tmp_path):
    make_certificate(tmp_path, "dask", "-nodes")
    pem, key = (str(tmp_path / f"dask.{ending}") for ending in ("pem", "key"))
    environment = {
        "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
        "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": pem,
    }
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        environment[f"DASK_DISTRIBUTED__COMM__TLS__{role}__CERT"] = pem
        environment[f"DASK_DISTRIBUTED__COMM__TLS__{role}__KEY"] = key
    settings = {
        name[5:].lower().replace("__", "."): path
        for name, path in environment.items()
        if "TLS" in name
    }
    with DaskCluster(tmp_path, "tls", environment) as running:
        with dask.config.set(settings), closing(Cluster(running.add_workers(1).address)) as cluster:
            assert cluster.persist(lambda: cluster.gather([cluster.submit(0, abs, -2)])) == [2]
        with closing(Cluster(running.address)) as cluster, pytest.raises(ShardsLost, match="TLS"):
            cluster.prepare()


@pytest.mark.parametrize("address", ["", "scheduler", "http://127.0.0.1:8786", "127.0.0.1:port"])
def test_an_address_that_is_none_is_refused(address):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        Cluster(address)
