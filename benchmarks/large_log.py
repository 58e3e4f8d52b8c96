"""A season of a very large fleet on a log, written without running it at that size.

It is a real run on 10,000 users of `summer` with ten features, repeated under new ids, with fresh
meter noise on each copy. The records are those that the decider and a producer would have sent.
"""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import orjson

from crb.pipeline.engine.loop import Loop
from crb.pipeline.simulation.season import SeasonWorld
from crb.pipeline.simulation.summer import draw_summer, summer_program
from crb.pipeline.simulation.world import play
from crb.pipeline.transport.creation import create_topics
from crb.pipeline.transport.wire.models import encode_model

COPY_USERS = 10_000
_USERS_IN_A_RECORD = 5000


def summer_with_ten_features(users):
    season, rng = draw_summer(users, seed=0), np.random.default_rng(0)
    more = {f"noise_{n}": rng.normal(size=users).round(3).tolist() for n in range(4)}
    more["district"] = [f"D{each}" for each in rng.integers(50, size=users)]
    return replace(season, features=season.features | more)


class LargeSeason:
    def __init__(self, events):
        self.program = summer_program()
        world = SeasonWorld(summer_with_ten_features(COPY_USERS), self.program)
        self._enrollment = world.enrollment()
        loop = Loop(self.program.model_copy(update={"epoch_events": 3}))
        self._played = [
            (draft.message(), response) for draft, response in play(world, loop, events)
        ]
        self._engine = loop.engine
        context, known_at = world.context(), self._played[-1][1].observed_at
        later = max(known_at - context.announced_at, timedelta())  # Once all outcomes are in.
        times = {name: getattr(context, name) + later for name in ("announced_at", "start", "end")}
        self.next_context = context.model_copy(update=times)

    def write(self, log, users, events=slice(None), enroll=True):
        """`users` is a multiple of 10,000."""
        create_topics(log, self.program.name)
        self._writer, self._users = log.writer(), users
        if enroll:
            fields = self._enrollment.model_dump(mode="json", warnings=False)
            self._publish(
                "enrollments", fields, lambda rows: {"features": _cut(fields["features"], rows)}
            )
        for decision, response in self._played[events]:
            self.write_decision(decision)
            self.write_outcomes(response)

    def write_decision(self, decision):
        fields, copies = decision.model_dump(mode="json"), self._users // COPY_USERS
        columns, chosen = fields.pop("users"), np.isin(decision.users.user_id, decision.selected)
        fields |= {
            name: fields[name] * copies for name in ("budget", "enrolled", "signals", "explored")
        }
        fields["parts"] = self._users // _USERS_IN_A_RECORD
        own = [
            {name: orjson.Fragment(orjson.dumps(x)) for name, x in _cut(columns, rows).items()}
            for rows in _HALVES
        ]
        self._writer.publish(
            (
                f"{self.program.name}.decisions",
                decision.event_id.encode(),
                orjson.dumps(
                    fields
                    | {
                        "part": part,
                        "selected": _ids(part, np.flatnonzero(chosen[_HALVES[part % 2]])),
                    }
                    | {"users": own[part % 2] | {"user_id": _ids(part)}}
                ),
            )
            for part in range(fields["parts"])
        )

    def write_outcomes(self, response):
        fields = response.outcomes.model_dump(mode="json")
        signalled, kwh = np.array(fields["signalled"]), np.array(fields["reduction_kwh"])
        rng = np.random.default_rng(list(fields["event_id"].encode()))

        def columns(rows):
            noisy_kwh = kwh[rows] + rng.normal(0, 0.1, _USERS_IN_A_RECORD)
            return {"signalled": signalled[rows], "reduction_kwh": noisy_kwh.round(3)}

        self._publish("outcomes", fields, columns)

    def write_model(self, version):
        """Publish the real users' model for every copy, without the wear that 0.2.0 cannot read."""
        named = self._engine.epoch().solve(self.program, None, None)
        model, parts = named.model, range(self._users // _USERS_IN_A_RECORD)
        rows = np.append(np.arange(self._users) % COPY_USERS, range(COPY_USERS, len(model.indices)))
        model = replace(
            model,
            users=self._users,
            indices=model.indices[rows],
            kwh_per_hour=model.kwh_per_hour[rows],
            terms=model.terms.model_copy(update={"wear": None}),
            wear=None,
        )
        user_ids = [each for part in parts for each in orjson.loads(orjson.dumps(_ids(part)))]
        named = replace(named, model=model, user_ids=user_ids, version=version)
        topic, (_, records) = f"{self.program.name}.models", encode_model(named, self.program)
        self._writer.publish((topic, key, value) for key, value in records)

    def _publish(self, kind, fields, columns):
        self._writer.publish(
            (
                f"{self.program.name}.{kind}",
                b"%d" % part,
                orjson.dumps(
                    fields | columns(_HALVES[part % 2]) | {"user_id": _ids(part)},
                    option=orjson.OPT_SERIALIZE_NUMPY,
                ),
            )
            for part in range(self._users // _USERS_IN_A_RECORD)
        )


_HALVES = slice(_USERS_IN_A_RECORD), slice(_USERS_IN_A_RECORD, None)
_ID_TEXTS = np.array([b'"home-..-%04d"' % row for row in range(_USERS_IN_A_RECORD)], object)
_ALL_IDS = b"[%s]" % b",".join(_ID_TEXTS)


def _ids(part, rows=None):
    text = _ALL_IDS if rows is None else b"[%s]" % b",".join(_ID_TEXTS[rows])
    return orjson.Fragment(text.replace(b"..", b"%04d" % part))


def _cut(columns, rows):
    return {name: values and values[rows] for name, values in columns.items()}
