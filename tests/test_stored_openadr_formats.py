"""What any release's OpenADR workers stored still holds. tests/fixtures/make_openadr.py made it."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from crb.consumers.dispatch.feedback import Feedback
from crb.consumers.dispatch.targets import Targets
from crb.consumers.runtime.checkpoint import Checkpoint
from crb.consumers.runtime.loop import Runtime
from crb.pipeline.transport.feed import read_topic
from crb.schemas.errors import InputError
from crb.schemas.fields import to_micros
from tests.fixtures.make_openadr import START, workers
from tests.support.openadr import HOUR, decision, records
from tests.support.relay import KEY, Relay
from tests.support.rig import Rig

SAMPLES = sorted(Path(__file__).parent.glob("fixtures/openadr-*"))
TIMES = START, START + 2 * HOUR


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name)
def folder(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "sample")


@pytest.fixture
def site(tmp_path):
    rig = Rig(str(tmp_path / "log.db"), name="trial")
    with Relay() as relay, closing(rig.log):
        yield rig, *workers(rig, relay)


def test_the_names_on_a_vtn_stay_the_same(folder):
    targets = Targets(KEY, "trial")
    names = {"prefix": targets.prefix, "dée": targets.user("dée"), "e": targets.marker("e")}
    assert json.loads((folder / "targets.json").read_text()) == names
    assert Targets(KEY, "other").user("dée")[12:] != names["dée"][12:]


def test_the_dispatchers_checkpoint(folder, site):
    _, dispatcher, _ = site
    Runtime(dispatcher, Checkpoint(folder, "dispatcher")).restore()
    dispatcher.orders.read(records(decision("f", ["ana", "ben"], *TIMES, parts=2)[1:]))
    e, f = dispatcher.orders.by_event.values()
    assert (e.revision, e.selected, e.released) == (1, ["007", "dée"], ["ana"])
    assert (f.selected, f.span) == (["ana", "ben"], tuple(map(to_micros, TIMES)))
    assert dispatcher.feedback["e"] == Feedback({"ana": e.span}, {"dée": (1.5, e.span[1])}, {"ana"})


def test_the_vens_checkpoint(folder, site):
    *_, ven = site
    Runtime(ven, Checkpoint(folder, "ven")).restore()
    (event,) = ven.announcements.by_vtn_event()["x"]
    assert (event.holding.event_id, event.origin.target_kw) == ("openadr-x", 40)


def test_a_request_that_was_announced_is_not_announced_again(folder, site):
    rig, _, ven = site
    rig.send("contexts", (folder / "context.json").read_bytes())
    ven.connect()
    assert ven.step()
    assert len(list(read_topic(rig.log, "trial.contexts"))) == 1


def test_a_newer_state_is_refused(site):
    for worker in site[1:]:
        with pytest.raises(InputError, match="upgrade crb"):
            worker.restore(worker.save() | {"version": 2})
