"""A utility that keeps changing its mind, over a day."""

from datetime import UTC, datetime
from types import SimpleNamespace

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.transport.openadr.objects import VtnProgram
from crb.producers.openadr.context_source import ContextSource
from crb.producers.openadr.requests import Convention
from crb.producers.openadr.worker import Options, UtilityVen
from crb.schemas.fields import HOUR_US, to_micros
from tests.support.openadr import request, stored
from tests.support.rig import Rig

MIDNIGHT = datetime(2035, 7, 1, tzinfo=UTC)
PROGRAM = VtnProgram.model_validate({"id": "p", "programName": "p"})
# How many hours pass, and then the kW that are asked for in each hour of the day.
versions = st.tuples(st.integers(0, 2), st.lists(st.sampled_from([0, -5, -9]), max_size=9))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(versions, min_size=1, max_size=5))
def test_the_hours_to_come_are_covered_once_if_asked_for_and_the_past_stays(tmp_path, history):
    rig, now_us = Rig(str(tmp_path / "log.db")), to_micros(MIDNIGHT) - HOUR_US // 2
    options = Options(
        Convention("CONTROL_SETPOINT", -1), ContextSource(rig.program.contexts, "hot")
    )
    vtn = SimpleNamespace(settings=SimpleNamespace(required=str))
    session = LogSession(rig.log, rig.program.name, "ven")
    ven = UtilityVen(rig.program, session, vtn, options, lambda: now_us)
    ven.connect()

    def follow(values):
        item = stored(request(MIDNIGHT, "PT1H", *values), MIDNIGHT)
        ven._follow("x", item, ven.announcements.by_vtn_event()["x"], PROGRAM)
        for records in session.read("contexts"):
            ven.announcements.read(records)
        return dict(ven.announcements.by_event)

    before = {}
    for hours, values in history:
        now_us += hours * HOUR_US
        after = follow(values)
        assert follow(values) == after
        assert all(after[key] == x for key, x in before.items() if x.span.end_us <= now_us)
        spans = [each.span for each in after.values() if not each.holding.cancelled]
        for hour, value in enumerate([*values, *[0] * 9]):
            if (at_us := to_micros(MIDNIGHT) + hour * HOUR_US + 3 * HOUR_US // 4) > now_us:
                assert sum(start <= at_us < end for start, end in spans) == (value < 0)
        before = after
    rig.log.close()
