"""A program's topics."""

from crb.pipeline.transport.log import TopicSpec

PER_USER_KINDS = ("enrollments", "observations", "outcomes")
KINDS = (*PER_USER_KINDS, "contexts", "decisions", "models", "dead-letters")

# Long enough for a decider that is catching up to find the model that an event should have had.
_OLD_MODEL_DAYS = 14


def topic_name(program_name: str, kind: str) -> str:
    return f"{program_name}.{kind}"


def topic_specs(program_name: str) -> list[TopicSpec]:
    return [
        TopicSpec(
            topic_name(program_name, kind),
            ordered=kind not in PER_USER_KINDS,
            compact_after_days=_OLD_MODEL_DAYS if kind == "models" else None,
        )
        for kind in KINDS
    ]


def workers_spec(program_name: str) -> TopicSpec:
    """The workers' own topic. Only the last record of each key matters."""
    return TopicSpec(topic_name(program_name, "workers"), ordered=True, compact_after_days=0)
