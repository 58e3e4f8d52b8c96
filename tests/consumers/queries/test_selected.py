"""`crb selected`"""

import csv
import io
import json
import threading
from datetime import UTC, datetime, timedelta

import fastexcel
import pytest

from tests.support.rig import Rig, day

USERS = [f"{number:03}" for number in range(8)]
START = datetime(2035, 7, 1, 22, tzinfo=UTC)


class Program(Rig):
    def __init__(self, crb, broker, folder):
        super().__init__(broker, budget=4)
        self.crb, self.options = crb, ["--broker", broker, "--program", "p.toml"]
        (folder / "p.toml").write_text(
            f'name = "{self.program.name}"\nbudget = 4\nlocal_zone = "America/Chicago"\n'
            'contexts.labels = ["mild", "hot"]\n'
        )
        self.enroll(USERS)

    def live(self, start=START, **fields):
        times = {"start": start.isoformat(), "end": (start + timedelta(hours=2)).isoformat()}
        return times | {"mode": "live", "announced_at": datetime.now(UTC).isoformat()} | fields

    def selected(self, *words, exit_code=0):
        self.printed = self.crb("selected", "e1", *self.options, *words, exit_code=exit_code)
        return list(csv.DictReader(io.StringIO(self.printed.stdout)))

    def ids(self, *words):
        return [row["user_id"] for row in self.selected(*words)]

    def changes(self, *words, exit_code=0):
        return {x["user_id"]: x["change"] for x in self.selected(*words, exit_code=exit_code)}


@pytest.fixture
def program(crb, tmp_path):
    return Program(crb, str(tmp_path / "log.db"), tmp_path)


def test_the_list_has_local_times_in_each_format(program, tmp_path):
    decision = program.decide(1, **program.live())
    rows = program.selected()
    assert [row["user_id"] for row in rows] == decision.selected
    assert (rows[0]["start"], rows[0]["end"]) == (
        "2035-07-01T17:00:00-05:00",
        "2035-07-01T19:00:00-05:00",
    )
    for name in ("list.json", "list.xlsx"):
        assert program.selected("--out", name) == []
    as_json = json.loads((tmp_path / "list.json").read_text())
    assert as_json == fastexcel.read_excel("list.xlsx").load_sheet(0).to_polars().to_dicts()
    assert as_json == [row | {"revision": 0} for row in rows]


def test_it_leaves_out_those_who_have_opted_out_since_and_says_so(crb, broker, tmp_path):
    program = Program(crb, broker, tmp_path)
    for _ in range(20):  # Older records, which it has no need to read.
        program.enroll(USERS[:1], action="update", features={"load_kw": 1.0})
    left, away, garbled, stays = program.decide(1, **program.live()).selected
    program.enroll([left], 1, "leave")
    program.enroll([away], 1, "unavailable", start="2035-07-01T23:00Z", end="2035-07-09T00:00Z")
    program.send("enrollments", {"user_id": garbled, "action": "quit"})
    program.enroll([garbled], 1, "update", features={"load_kw": 2.0})
    program.enroll([stays], 1, "leave", start="2035-08-01T00:00Z")
    assert program.ids() == [stays]
    assert "Left out 3 users who opted out" in program.printed.stderr
    released = dict.fromkeys([left, away, garbled], "released")
    assert program.changes("--changes") == released | {stays: "added"}
    program.log.close()


def test_a_replayed_event_heeds_opt_outs_up_to_its_own_start(program):
    for user in USERS:
        program.enroll([user], 1.25 if user < "004" else 9, "leave")
    decision = program.decide(1, mode="replay", budget=8)
    assert decision.selected == USERS
    assert program.ids() == USERS[4:]
    assert "do not send it to real homes" in program.printed.stderr


def test_changes_span_the_revisions_that_a_script_has_not_seen(program):
    lists = [
        set(program.decide(1, **program.live(revision=number, budget=budget)).selected)
        for number, budget in enumerate([2, 6, 4])
    ]
    assert set(program.ids()) == lists[2]
    assert program.changes("--changes") == dict.fromkeys(lists[1] - lists[2], "released")
    since_first = dict.fromkeys(lists[2] - lists[0], "added")
    since_first |= dict.fromkeys(lists[0] - lists[2], "released")
    assert program.changes("--since-revision", 0) == since_first
    assert program.changes("--since-revision", 2) == {}


@pytest.mark.slow
def test_the_exit_code_tells_undecided_from_cancelled(program, tmp_path):
    program.selected(exit_code=2)
    told = program.decide(1, **program.live()).selected
    program.selected("--out", "list.csv")
    program.announce(1, **program.live(revision=1, cancelled=True))
    assert program.selected("--wait", 0.3, exit_code=3) == []
    program.workers.decide()
    program.selected("--out", "list.csv", exit_code=4)
    assert (tmp_path / "list.csv").read_text() == "user_id,event_id,revision,start,end\n"
    assert program.changes("--changes", exit_code=4) == dict.fromkeys(told, "released")


def test_a_missed_or_refused_event_has_its_own_exit_code(program):
    program.announce(1, **program.live(context="freezing"))
    program.workers.decide()
    program.selected(exit_code=5)
    assert "'freezing' is not one of mild, hot" in program.printed.stderr
    program.decide(1, **program.live(datetime.fromisoformat(day(1))))
    assert program.selected(exit_code=5) == []
    assert "start had passed" in program.printed.stderr


def test_a_refused_revision_is_not_waited_for(program):
    told = program.decide(1, **program.live()).selected
    program.decide(1, **program.live(revision=1, context="freezing"))
    assert program.ids("--wait", 600) == told
    assert "revision 1 was refused" in program.printed.stderr


@pytest.mark.slow
def test_it_waits_for_the_latest_revision(program):
    program.decide(1, **program.live())
    program.announce(1, **program.live(revision=1, budget=7))
    decider = threading.Timer(0.5, program.workers.decide)
    decider.start()
    assert len(program.ids("--wait", 120)) == 7
    decider.join()


def test_joined_columns_stay_exactly_as_they_were_written(program, tmp_path):
    program.decide(1, **program.live(budget=8))
    cells = [f"{user};+41 79 555 01 {user[1:]};0{user};=1+1;1,50;Zoë\n" for user in USERS[1:]]
    header = "Customer ID;Phone;Zip;Remark;Rate;Start\n"
    (tmp_path / "own.csv").write_text(header + "".join(cells + cells[:1]))
    first, second, *others = program.selected("--join", "own.csv")
    assert len(others) == 6
    assert (first["Phone"], "no row for 1 of the users" in program.printed.stderr) == ("", True)
    joined = [second[name] for name in ("Phone", "Zip", "Remark", "Rate", "Start")]
    assert joined == ["+41 79 555 01 01", "0001", "'=1+1", "1,50", "Zoë"]


def test_a_user_with_two_phone_numbers_is_refused_and_not_listed_twice(program, tmp_path):
    program.decide(1, **program.live(budget=8))
    (tmp_path / "own.csv").write_text("user_id,kind,phone\n001,home,12\n001,mobile,34\n")
    program.selected("--join", "own.csv", exit_code=2)
    assert "--only HEADER=VALUE" in program.printed.stderr
    assert program.selected("--join", "own.csv", "--only", "kind=mobile")[1]["phone"] == "34"


def test_a_column_that_cannot_be_joined_can_be_left_out_as_the_error_advises(program, tmp_path):
    program.decide(1, **program.live(budget=8))
    (tmp_path / "own.csv").write_text('user_id,address,phone\n000,"Flat 1\nMain St",12\n')
    program.selected("--join", "own.csv", exit_code=2)
    assert "--column ignore=HEADER" in program.printed.stderr
    first = program.selected("--join", "own.csv", "--column", "ignore=address")[0]
    assert (first["phone"], "address" in first) == ("12", False)


def test_an_opt_out_among_updates_of_loads_is_heeded(program):
    selected = program.decide(1).selected
    program.enroll(USERS, at=1.1, action="update", features={"load_kw": 2.0})
    program.enroll(selected[:2], at=1.2, action=["update", "leave"])
    nested = {"last": {"action": "update"}, "user_id": selected[2], "action": "leave"}
    program.send("enrollments", nested | {"observed_at": day(1.2)})
    assert program.ids() == [selected[0], selected[3]]


def test_a_moved_event_has_no_changes_of_users_but_says_that_all_must_be_told(program):
    program.decide(1, **program.live())
    program.decide(1, **program.live(START + timedelta(hours=1), revision=1))
    assert program.changes("--changes") == {}
    assert "tell the new times to every selected user" in program.printed.stderr
