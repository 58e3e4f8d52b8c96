"""A broker with a listener for each way to log in, and throwaway certificates for it."""

import subprocess

from deploy.local_broker import HOST, free_ports
from tests.support.kafka_broker import KafkaBroker

USERNAME = "alice"
PASSWORD = "correct-horse-9"
KEY_PASSWORD = "battery-staple-7"
_LISTENERS = {"SASL": "SASL_PLAINTEXT", "SASLTLS": "SASL_SSL", "MUTUALTLS": "SSL"}
_MODULES = "org.apache.kafka.common.security"


class SecureBroker(KafkaBroker):
    """`addresses` has each listener by its protocol. Anyone on the plain one is an admin."""

    def __init__(self, folder):
        super().__init__(folder)
        make_certificate(folder, "broker", "-nodes")
        make_certificate(folder, "stranger", "-nodes")
        make_certificate(folder, "client", "-passout", f"pass:{KEY_PASSWORD}")
        keystore = folder / "keystore.pem"
        keystore.write_text(
            (folder / "broker.key").read_text() + (folder / "broker.pem").read_text()
        )
        self.addresses = {}
        self.settings |= {
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
            "listener.name.sasltls.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": str(keystore),
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": str(folder / "client.pem"),
            "listener.name.mutualtls.ssl.client.auth": "required",
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:CN=client",
        }
        real, dead, *ports = free_ports(5)
        for (name, protocol), port in zip(_LISTENERS.items(), ports, strict=True):
            self.addresses[protocol] = self._add_listener(name, protocol, port, port)
        self.addresses["MISADVERTISED"] = self._add_listener("ASTRAY", "PLAINTEXT", real, dead)
        self.format_options = [
            f"--add-scram=SCRAM-SHA-{bits}=[name={USERNAME},password={PASSWORD}]"
            for bits in (256, 512)
        ]

    def _add_listener(self, name, protocol, port, advertised_port):
        self.settings["listeners"] += f",{name}://{HOST}:{port}"
        self.settings["advertised.listeners"] += f",{name}://{HOST}:{advertised_port}"
        self.settings["listener.security.protocol.map"] += f",{name}:{protocol}"
        prefix = f"listener.name.{name.lower()}"
        self.settings[f"{prefix}.plain.sasl.jaas.config"] = (
            f'{_MODULES}.plain.PlainLoginModule required user_{USERNAME}="{PASSWORD}";'
        )
        for bits in (256, 512):
            self.settings[f"{prefix}.scram-sha-{bits}.sasl.jaas.config"] = (
                f"{_MODULES}.scram.ScramLoginModule required;"
            )
        return f"{HOST}:{port}"


def make_certificate(folder, name, *key_options):
    command = (
        f"openssl req -x509 -newkey rsa:2048 -days 2 -subj /CN={name} -keyout {name}.key "
        f"-out {name}.pem -addext subjectAltName=IP:{HOST}"
    )
    subprocess.run([*command.split(), *key_options], cwd=folder, check=True, capture_output=True)
