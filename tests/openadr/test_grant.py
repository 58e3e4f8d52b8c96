import json
import subprocess

from tests.support.monitoring import CRB
from tests.support.relay import Reply


def held(site, login):
    return [sorted(ven["targets"]) for ven in login.list("/vens")]


def test_each_login_holds_its_users_target_and_no_user_id_reaches_the_vtn(site):
    users = ["account 0041", "dée&skip=9", "0042"]
    site.grant(dict(zip(users, site.vtn.logins(3), strict=True)))
    assert all(held(site, site.homes[user]) == [[site.targets[user]]] for user in users)
    sent = "".join(x.target + json.dumps(json.loads(x.body)) for x in site.relay.writes)
    assert not any(word in sent for word in ("account", "skip=9", '"0042"'))

    site.relay.requests.clear()
    assert "VENs changed: 0" in site.grant(site.homes).stderr
    assert not site.relay.writes


def test_a_user_moves_or_is_withdrawn_and_all_else_on_a_ven_stays(site):
    old, new = site.vtn.logins(2)
    attributes = [{"type": "LOCATION", "values": [1.5, 2.5]}]
    ven = {"clientID": old.client_id, "venName": f"own-{old.client_id}", "attributes": attributes}
    site.operator.send("POST", "/vens", ven | {"objectType": "BL_VEN_REQUEST", "targets": ["a"]})
    site.grant({"ana": old, "ben": old, "chi": old})
    site.grant({"ana": new, "ben": None})
    assert held(site, old) == [["a", site.targets["chi"]]]
    assert held(site, new) == [[site.targets["ana"]]]
    assert ven.items() <= old.list("/vens")[0].items()


def test_every_reply_may_be_lost_once(site):
    failed = set()

    def lose_the_first(request):
        reply, key = site.relay.forward(request), (request.target, request.body)
        if request.method == "GET" and request.query.get("skip") != "0":
            return reply
        if key in failed:
            return reply
        failed.add(key)
        return Reply(503) if request.method == "GET" else None

    site.relay.handle = lose_the_first
    site.grant(dict(zip(["ana", "ben"], site.vtn.logins(2), strict=True)))
    assert all(held(site, login) == [[site.targets[user]]] for user, login in site.homes.items())


def test_a_wrong_key_secret_or_order_of_commands_is_named(site, monkeypatch):
    def dispatch(exit_code):
        command = [*CRB, "dispatch", *site.options]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
        assert done.returncode == exit_code
        return done.stderr

    assert "run `crb grant` first" in dispatch(2)
    site.enroll("ana")
    monkeypatch.setenv("CRB_VTN_TARGET_KEY", "another key that is long enough")
    assert "with this CRB_VTN_TARGET_KEY" in dispatch(2)
    site.crb("grant", "--program", site.file, stdin="user_id,client_id\nana,x\n", exit_code=2)
    monkeypatch.setenv("CRB_VTN_CLIENT_SECRET", "wrong-horse")
    assert "CRB_VTN_CLIENT_SECRET" in (output := dispatch(1))
    assert "wrong-horse" not in output
    assert not site.relay.writes
