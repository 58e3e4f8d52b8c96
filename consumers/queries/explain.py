"""What raised or lowered a user in a decision, from the model and the enrollments behind it."""

from contextlib import suppress
from itertools import chain

import numpy as np

from crb.pipeline.engine.columns import micros
from crb.pipeline.engine.features import FeatureStore
from crb.pipeline.engine.models import HeldModel, NamedModel
from crb.pipeline.records.event import Event
from crb.pipeline.records.roster import Roster
from crb.pipeline.selection.factors import Factor, find_factors
from crb.pipeline.transport.feed import read_backwards, read_range, read_topic
from crb.pipeline.transport.log import Log
from crb.pipeline.transport.topics import topic_name
from crb.pipeline.transport.wire.inputs import decode_rows
from crb.pipeline.transport.wire.models import MANIFEST_KEY, decode_model
from crb.schemas.inputs import EnrollmentBatch
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import Decision, ModelManifest


def read_factors(log: Log, name: str, decision: Decision, user_id: str) -> list[Factor] | None:
    """Return the factors behind a user's expected kWh in a decision.

    The result is None if the decision had no forecast, or if its model has left the topic.
    """
    users = decision.users
    if not users.expected_kwh or not (named := _find_model(log, name, decision.model)):
        return None
    roster, event, at = Roster([user_id]), Event.decided_in(decision), users.user_id.index(user_id)
    cohort = users.cohort[at] if users.cohort else None
    # The second row is that of a user of the same cohort whom the model does not know.
    held = HeldModel.of(named, roster)
    rows = held.rows(np.array([0, len(roster)]), np.zeros(2, int), [cohort or ""]).tolist()
    known_us = named.as_of_us if rows[0] < named.model.users else event.announced_us
    features = _features_of(log, name, user_id).at(known_us, event.live, np.zeros(1, int))
    return find_factors(named.model, event, rows[0], rows[1], features, users.expected_kwh[at])


def _find_model(log: Log, name: str, version: str | None) -> NamedModel | None:
    topic = topic_name(name, "models")
    for record in read_backwards(log, topic):
        with suppress(Refused):
            manifest = parse(ModelManifest, record.value) if record.key == MANIFEST_KEY else None
            if manifest and manifest.model == version:
                span = {0: max(record.offset - manifest.chunks, 0)}, {0: record.offset}
                return decode_model(manifest, chain.from_iterable(read_range(log, topic, *span)))
    return None


def _features_of(log: Log, name: str, user_id: str) -> FeatureStore:
    """Return a store of the enrolled features, with this user in row 0 and all others in row 1."""
    store = FeatureStore()
    for record in read_topic(log, topic_name(name, "enrollments")):
        for rows in decode_rows("enrollments", [record], lambda record, refusal: None):
            batch = rows.batch
            if isinstance(batch, EnrollmentBatch) and batch.features and user_id in batch.user_id:
                users = np.array([int(each != user_id) for each in batch.user_id])
                store.take(
                    batch.features,
                    users,
                    micros(batch, "observed_at"),
                    np.resize(rows.received_us, len(users)),
                )
    return store
