from contextlib import closing

from kafka import KafkaProducer

from tests.support.logs import values
from tests.support.rig import Rig


def test_dead_letters_resend_with_one_oversized_letter(kafka_broker, crb, tmp_path):
    rig = Rig(kafka_broker)
    topic, large = f"{rig.program.name}.observations", bytes(1_500_000)
    (tmp_path / "p.toml").write_text(
        f'name = "{rig.program.name}"\nbudget = 1\ncontexts.labels = ["a"]'
    )
    with closing(rig.log):
        rig.send("observations", b"before")
        # The broker's limit is on the compressed size.
        config = {"max_request_size": 2_000_000, "compression_type": "gzip"}
        with KafkaProducer(bootstrap_servers=kafka_broker, **config) as producer:
            producer.send(topic, large).get(30)
        rig.send("observations", b"after")
        rig.workers.decide()

        result = crb("dead-letters", "resend", "--program", "p.toml", "--broker", kafka_broker)
        assert f"Skipped {topic}/0/1: it has 1,500,000 bytes" in result.stderr
        assert "Sent again: 2." in result.stderr
        assert values(rig.log, topic)[3:] == [b"before", b"after"]
