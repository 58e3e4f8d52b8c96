from datetime import UTC, datetime

import pytest

from crb.pipeline.tables.read_options import ReadOptions
from crb.producers.files import load_messages
from crb.schemas.errors import InputError
from crb.schemas.program import Program

PROGRAM = Program.model_validate({"name": "summer", "budget": 1, "contexts": {"labels": ["hot"]}})


@pytest.fixture
def load(tmp_path):
    def run(kind, text, **options):
        (tmp_path / "rows.csv").write_text(text.replace("|", "\n"))
        now = datetime(2024, 7, 1, tzinfo=UTC)
        return load_messages(kind, tmp_path / "rows.csv", PROGRAM, ReadOptions(**options), now)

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
