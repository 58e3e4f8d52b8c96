"""Real processes: the whole chain, kills, and the manual's steps."""

import json
import os
import random
import shutil
from collections import Counter
from datetime import UTC, datetime

import pytest

from crb.consumers.dispatch.targets import Targets
from tests.support.logs import wait_until
from tests.support.monitoring import ROOT
from tests.support.openadr import hours_from_now, interval, report, request
from tests.support.real_vtn import SECRET
from tests.support.relay import KEY, settings_for
from tests.support.worker_process import WorkerProcess
from tests.test_docs import blocks, run_shell

KILLS = int(os.environ.get("CRB_KILLS", 8))


def start(site, folder, command, *options):
    worker = WorkerProcess(command, folder / "state", [*options, *site.options])
    site.stack.callback(lambda: (worker.process.kill(), worker.process.wait()))
    return worker


def test_from_a_utilitys_request_to_a_new_model(site, tmp_path, monkeypatch):
    site.file.write_text(site.file.read_text().replace("budget = 2", "budget = 3"))
    site.enroll(*(f"home-{number}" for number in range(8)))
    (utility,), (login,) = site.vtn.logins(1, "operator"), site.vtn.logins(1)
    program = utility.send("POST", "/programs", {"programName": f"grid-{site.name}"})
    settings = settings_for(
        site.vtn.url, login.client_id, "CRB_UTILITY_", program=program["programName"]
    )
    for pair in settings.items():
        monkeypatch.setenv(*pair)
    convention = "--payload-type=CONTROL_SETPOINT", "--sign=negative", "--context=hot"
    quick = "--poll-seconds=0.1"
    workers = [
        start(site, tmp_path, "learner"),
        start(site, tmp_path, "decider"),
        start(site, tmp_path, "dispatch", quick, "--replace-opt-outs"),
        start(site, tmp_path, "produce", "openadr", quick, "--lead-seconds=1", *convention),
    ]
    for worker in workers:
        worker.wait_for("is ready")

    def ask(method, path, *arguments):
        return utility.send(method, path, request(*arguments) | {"programID": program["id"]})["id"]

    def await_homes(event, revision):
        """Until those who see it are those whom that revision selects."""
        key = f"openadr-{event}", revision
        (decision,) = wait_until(
            lambda: [x for x in site.rig.decisions() if (x.event_id, x.revision) == key], key
        )
        wait_until(lambda: sorted(shown(event)) == decision.selected, f"the homes see {key}")
        return decision

    def shown(event):
        name = f"openadr-{event}"
        return {u: x for u, xs in site.seen().items() for x in xs if x["eventName"] == name}

    first = ask("POST", "/events", hours_from_now(2), "PT1H", -40)
    decision = await_homes(first, 0)
    assert (decision.target_kw, len(decision.selected)) == (40, 3)

    leaver = decision.selected[0]
    opt_out = report(shown(first)[leaver]["id"], interval(OPERATING_STATE="IDLE_OPTED_OUT"))
    site.homes[leaver].send("POST", "/reports", opt_out)
    decision = await_homes(first, 1)
    assert (decision.released, len(decision.added), decision.target_kw) == ([leaver], 1, 40)

    second = ask("POST", "/events", hours_from_now(26), "PT1H", -25)
    assert await_homes(second, 0).selected
    utility.send("DELETE", f"/events/{second}")
    assert await_homes(second, 1).cancelled

    # The utility brings the first forward, so that it is over in a few seconds.
    ask("PUT", f"/events/{first}", hours_from_now(3 / 3600), "PT5S", -40)
    decision = await_homes(first, 2)
    wait_until(lambda: datetime.now(UTC) > decision.end, "the event is over")
    saved_kwh = {user: 0.002 * rank for rank, user in enumerate(decision.selected, 1)}
    for user, event in shown(first).items():
        readings = interval(BASELINE=0.01, USAGE=0.01 - saved_kwh[user])
        site.homes[user].send("POST", "/reports", report(event["id"], readings))

    def learned_kwh():
        status = json.loads(site.crb("status", *site.options, "--json").stdout)
        events = (status["report"] or {}).get("events", [])
        measured = [x["measured_kwh"] for x in events if x["outcomes_share"] == 1]
        as_of = status["model"] and datetime.fromisoformat(status["model"]["as_of"])
        return as_of and as_of >= decision.end and measured

    assert wait_until(learned_kwh, "a model has the outcomes", 240) == [pytest.approx(0.012)]
    assert site.topic("dead-letters") == []
    assert workers[2].metric("crb_dispatch_opt_outs", role="dispatcher") == 1
    assert workers[3].metric("crb_vtn_failing_seconds", role="ven") == 0
    for worker in workers:
        assert worker.get("/readyz")[0] == 200
        worker.stop()
        assert not any(secret in worker.output for secret in (SECRET, KEY, "eyJ"))
    assert len(list((tmp_path / "state").glob("*.checkpoint"))) == 4
    assert "home-" not in json.dumps([site.events(), site.operator.list("/vens")])


def test_through_kills_no_home_gets_an_event_twice_and_none_is_missed(site, tmp_path):
    """The dispatcher dies before or after a write, and some of its POSTs land much later."""
    draw, users = random.Random(15), [f"user-{number}" for number in range(16_000)]
    site.enroll(*users[:4])
    targets, late_posts, faults = Targets(KEY, site.name), [], []
    place, wanted, fuse = {}, set(), None

    def inspect():
        holders = [(x, event["id"]) for event in site.events() for x in event["targets"][1:]]
        faults.extend(x for x, count in Counter(x for x, _ in holders).items() if count > 1)
        faults.extend(x for x, at in holders if x in wanted and place.setdefault(x, at) != at)
        return {x for x, _ in holders}

    def kill_at_a_write(request):
        nonlocal fuse
        if request.method == "GET" or request.path == "/auth/token":
            return site.relay.forward(request)
        fuse = fuse and fuse - 1
        if fuse != 0:
            reply = site.relay.forward(request)
            inspect()
            return reply
        if draw.random() < 0.5:
            site.relay.forward(request)
        elif request.method == "POST":
            late_posts.append(request)
        worker.process.kill()
        return None

    site.relay.handle, kills = kill_at_a_write, 0
    worker = start(site, tmp_path, "dispatch").wait_for("is ready")
    for revision in range(10 * KILLS):
        selected = draw.sample(users, 11_000)
        wanted = {targets.user(user) for user in selected}
        place = {x: at for x, at in place.items() if x in wanted}
        fuse = draw.randint(1, 3)
        site.decide("e", selected, hours_from_now(2), hours_from_now(3), 3, revision=revision)
        while True:
            done = f"dispatched 'e', revision {revision}:"
            wait_until(
                lambda: worker.was_killed or done in worker.output or inspect() == wanted,  # noqa: B023
                "it has died or is done",
            )
            if fuse != 0 and not worker.was_killed:
                break
            worker.process.wait()
            kills, fuse = kills + 1, draw.choice([None, 1, 2])
            if draw.random() < 0.5:
                shutil.rmtree(tmp_path / "state")
            worker.start()
            worker.wait_for("is ready")
        fuse = None
        while late_posts:
            site.relay.forward(late_posts.pop())
        assert (inspect() == wanted, faults) == (True, [])
        shown = {user: len(events) for user, events in site.seen().items()}
        assert shown == dict.fromkeys(site.homes.keys() & selected, 1)
        if kills >= KILLS:
            break
    assert kills >= KILLS
    worker.stop()


def test_the_manual_leads_to_a_first_event(site, tmp_path, monkeypatch):
    (home,) = site.vtn.logins(1)
    page = (ROOT / "docs/openadr.md").read_text()
    script = "".join(blocks(page.partition("\n## Dispatching")[0], "sh"))
    for name in settings_for("", ""):
        monkeypatch.delenv(name)
    for example, real in {
        "https://vtn.example/openadr3": site.vtn.url,
        "crb-operator": site.operator.client_id,
        "test-device": home.client_id,
    }.items():
        assert example in script
        script = script.replace(example, real)
    (tmp_path / "vtn.secret").write_text(SECRET + "\n")
    assert '"method": "PUT"' in run_shell(script, tmp_path)
    (event,) = home.list("/events", programID=site.operator.program_id("trial"))
    assert event["eventName"] == "test-1"
