from datetime import UTC, datetime

import polars as pl
import pytest

from crb.pipeline.tables.read_options import ReadOptions
from crb.producers.files import load_messages
from crb.schemas.errors import InputError
from crb.schemas.program import Program

NOW = datetime(2024, 7, 1, tzinfo=UTC)
PROGRAM = Program.model_validate({"name": "summer", "budget": 1, "contexts": {"labels": ["hot"]}})


@pytest.fixture
def load(tmp_path):
    def run(kind, text, **options):
        (tmp_path / "rows.csv").write_text(text.replace("|", "\n"))
        return load_messages(kind, tmp_path / "rows.csv", PROGRAM, ReadOptions(**options), NOW)

    return run


@pytest.mark.parametrize(
    ("header", "stays", "leaves"),
    [
        ("Status", "Active", "Opted out"),
        ("Enrolled", "yes", "no"),
        ("Opt-out date", "", "2024-06-03"),
        ("Account status", "Open", "Closed"),
        ("Notes", "closed porch", "Withdrew in May"),
    ],
)
def test_a_user_who_has_left_is_not_enrolled(load, header, stays, leaves):
    (batch,) = load("enrollments", f"Account Number,{header}|0041,{stays}|0042,{leaves}").batches
    assert (batch.user_id, batch.each("action")) == (["0041", "0042"], ["join", "leave"])


def test_the_status_of_something_else_is_not_the_users(load):
    (batch,) = load("enrollments", "user,Pool status,Email opt-out|a,Closed,yes").batches
    assert batch.each("action") == ["join"]


def test_a_cancelled_event_is_not_published_and_a_duration_gives_the_end(load):
    text = "event,start,minutes,context,status|a,2024-07-18T17:00Z,90,hot,"
    text += "|b,2024-07-19T17:00Z,60,hot,Cancelled"
    loaded = load("contexts", text)
    assert [(each.event_id, f"{each.end:%R}") for each in loaded.contexts] == [("a", "18:30")]


def test_outcomes_are_in_kwh_and_unknown_where_the_file_says_so(load):
    text = (
        "event,user,signalled,Reduction (Wh),Quality|e,a,1,1500,ok|e,b,1,0,missing|e,c,1,-99999,ok"
    )
    assert load("outcomes", text).batches[0].each("reduction_kwh") == [1.5, None, None]
    with pytest.raises(InputError, match="the unit is kW"):
        load("outcomes", text.replace("Wh", "kW"), columns={"reduction_kwh": "Reduction (kW)"})


def test_further_columns_are_sent_as_features(load):
    header = "user,Name,Avg load (W),Heating,Status"
    loaded = load("enrollments", f"{header}|a,A,1500,gas,Active|b,B,,oil,Active|c,C,,,Opted out")
    described, bare = loaded.batches
    assert described.features == {"load_kw": [1.5, None], "heating": ["gas", "oil"]}
    assert (bare.user_id, bare.action, bare.features) == (["c"], "leave", None)
    assert "Sent these columns as features: load_kw, heating." in loaded.notes


def test_a_row_about_an_absence_does_not_erase_a_feature(load):
    away = "a,unavailable,2024-08-01T00:00Z,2024-08-09T00:00Z,"
    (batch,) = load("enrollments", f"user,action,start,end,rooms|a,join,,,3|{away}").batches
    assert (batch.action, batch.features) == (["join", "unavailable"], {"rooms": [3, 3]})


def test_only_as_many_features_are_sent_as_a_program_may_have(load):
    names = [f"x{n}" for n in range(70)]
    loaded = load("enrollments", f"user,{','.join(names)}|a{',2' * 70}")
    assert list(loaded.batches[0].features) == names[:64]
    assert "after the first 64: x64" in "".join(loaded.notes)


def test_a_bad_feature_costs_no_opt_out(crb):
    crb("init", "p.toml")
    result = crb(
        "produce", "enrollments", "--program", "p.toml", stdin="user,action,load\na,leave,high"
    )
    assert (
        "standard input, row 2, column load: 'high' is not a number, so it is a gap"
        in result.stderr
    )
    assert "Rows: 1." in result.stderr


def test_an_id_that_is_used_again_gets_a_warning_but_a_repeat_does_not(crb):
    crb("init", "p.toml")

    def announce(day):
        rows = f"event_id,start,end,temperature_c\na,{day}T17:00Z,{day}T19:00Z,30"
        return crb("produce", "contexts", "--program", "p.toml", stdin=rows).stderr

    assert "Warning" not in announce("2035-07-01") + announce("2035-07-01")
    assert "the decider will refuse a," in announce("2035-07-02")


REVISED = "event,start,end,context,revision,cancelled|a,2024-07-18T17:00Z,2024-07-18T19:00Z,hot,,no"


def test_revisions_and_cancellations_are_published(load):
    later = "a,2024-07-18T18:00Z,2024-07-18T20:00Z,hot,1,|a,,,,2,yes"
    loaded = load("contexts", f"{REVISED}|{later}|b,2024-07-19T17:00Z,2024-07-19T19:00Z,hot,0,yes")
    sent = [
        (c.event_id, c.revision, c.cancelled, c.start.hour, c.features) for c in loaded.contexts
    ]
    assert sent == [("a", 0, False, 17, {}), ("a", 1, False, 18, {}), ("a", 2, True, 18, {})]
    assert "give it a revision above 0" in "".join(loaded.notes)


@pytest.mark.parametrize(
    ("row", "message"),
    [("a,,,,1.5,yes", "row 3: revision"), ("b,,,,1,yes", "row 3: start"), ("a,,,,-1,", "between")],
)
def test_a_bad_revision_is_refused_with_its_row(load, row, message):
    with pytest.raises(InputError, match=message):
        load("contexts", f"{REVISED}|{row}")


EVENT = "a,2024-07-18T17:00Z,2024-07-18T19:00Z,hot"


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("target_kw,confidence,zones", "1500,0.8,N;07"),
        ("Target (MW),Confidence (%),Zone IDs", '1.5,80,"N, 07"'),
        ("Target,Confidence,Zones", "1.5 MW,80%,N;07;"),
    ],
)
def test_an_event_may_have_a_target_and_zones(load, header, cells):
    text = f"event,start,end,context,{header}|{EVENT},{cells}|b{EVENT},,,"
    aimed, plain = load("contexts", text).contexts
    assert (aimed.target_kw, aimed.confidence, aimed.zones) == (1500, 0.8, ["N", "07"])
    assert (plain.target_kw, plain.confidence, plain.zones) == (None, 0.9, None)
    assert aimed.features == {}


@pytest.mark.parametrize("method", ["write_parquet", "write_ndjson", "write_json"])
def test_zones_may_be_a_long_list(tmp_path, method):
    zones = [f"feeder-{n}" for n in range(100)]
    event = dict(zip(("event", "start", "end", "context"), EVENT.split(","), strict=True))
    getattr(pl.DataFrame([event | {"zones": zones}]), method)(tmp_path / "rows")
    loaded = load_messages("contexts", tmp_path / "rows", PROGRAM, ReadOptions(), NOW)
    assert loaded.contexts[0].zones == zones


def test_a_header_that_the_bins_ask_for_stays_a_feature(tmp_path):
    program = Program.model_validate(
        {"name": "s", "budget": 1, "contexts": {"bins": {"confidence": [2]}}}
    )
    (tmp_path / "rows").write_text(f"event,start,end,confidence\n{EVENT.replace('hot', '3')}")
    (context,) = load_messages("contexts", tmp_path / "rows", program, ReadOptions(), NOW).contexts
    assert (context.features, context.confidence) == ({"confidence": 3}, 0.9)


def test_a_users_zone_is_a_field_as_well_as_a_feature(load):
    (batch,) = load("enrollments", "user,Feeder|a,07|b,12", columns={"zone": "Feeder"}).batches
    assert (batch.zone, batch.features) == (["07", "12"], {"zone": ["07", "12"]})


def test_an_event_with_zones_can_be_printed_as_csv(crb, tmp_path):
    (tmp_path / "p.toml").write_text('name = "p"\nbudget = 1\ncontexts.labels = ["hot"]')
    crb(
        "produce",
        "contexts",
        "--program",
        "p.toml",
        stdin=f"event,start,end,context,zone\n{EVENT},N;7",
    )
    printed = crb("tail", "contexts", "--program", "p.toml", "--csv").stdout
    assert pl.read_csv(printed.encode())["zones"].to_list() == ['["N", "7"]']
