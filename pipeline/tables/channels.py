"""What a header or label says of the flow that a meter's channel records."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from crb.pipeline.tables.wording import any_word, phrase

# `generation` is taken for export only where no export is recorded. `other` is not electric energy.
Flow = Literal["import", "export", "generation", "net", "other"]

CHANNEL_HEADER = re.compile(
    r"(?:(?:meter|service|energy|read|reading|data|measurement|usage|consumption|flow|nmi|rate"
    r"|unit of|value|interval) )*"
    r"(?:type|kind|direction|flow|channel|register|suffix|stream|obis|commodity|fuel|service"
    r"|utility|measure|measurement|metric|quantity|parameter|category|description|tariff|rate|tou"
    r"|time of use|band|period|import export|richtung|kanal|sens|tipo|typ|sparte"
    r"|consumption surplus ?generation)"
    r"(?: (?:type|id|name|code|number|no|direction|description|period|band|identifier))*"
)
METER_HEADER = re.compile(
    r"(?:meter|device|service point|sdp|zahler|compteur)"
    r"(?: ?(?:id|number|no|nr|nummer|serial|name))*"
    r"|serial(?: number| no)?|msn|mpan|mprn|nmi|esiid"
)
_FLOWS: dict[Flow, re.Pattern[str]] = {
    "other": re.compile(
        r"\b(?:gas|gaz|steam|reactive|apparent|blind\w*|voltage|power factor|frequency)\b"
        r"|^(?:water|heat|current|cost)(?: usage| use| consumption)?$|^[kq]\d$|\b[3-8] 8 \d\b"
    ),
    "net": any_word(r"net|netto"),
    "export": any_word(
        r"export\w*|feed ?in|received|rec|rcvd|returned|return|reverse|surplus\w*|inject\w*|to grid"
        r"|^(?:[km]?wh? |energy )?out(?: [km]?wh?)?$"
        r"|outflow|sold|\w*einspeis\w*|teruglever\w*|vertida|excedent\w*|imm[ei]ss\w*"
        r"|b\d|2 (?:8|29) \d"
    ),
    "generation": any_word(r"generat\w*|gen|solar|pv|produc\w*|produk\w*|erzeug\w*"),
    "import": any_word(
        r"import\w*|delivered|del|forward|offtake|from grid|grid|inflow|purchased|\w*bezug|afname"
        r"|^(?:[km]?wh? |energy )?in(?: [km]?wh?)?$|levering|soutirage|prel[ie]+v\w*|1 (?:8|29) \d"
    ),
}
_TARIFF = any_word(
    r"(?:(?:super|off|on|mid|part|partial|semi|critical) ?)*peak|shoulder|day|night|evening|weekend"
    r"|(?:high|low|normal|standard)(?= tariff| rate| kwh|$)|[12] 8 [1-9]|total"
    r"|(?:t|p|f|l|rate|tariff|tarif|tier|phase) ?\d|phase [abc]"
    r"|(?:hoch|nieder)tarif"
    r"|ht|nt|hp|hc|dag|nacht|dal|piek|punta|llano|valle|heures (?:pleines|creuses)"
)
_CIRCUIT = any_word(r"controlled ?load(?: ?\d)?|cl ?\d|dedicated circuit|[eb][2-9]")


@dataclass(frozen=True)
class Channel:
    flow: Flow | None = None
    circuit: str = ""  # measured apart from the rest, all the time
    tariff: str = ""  # a register that takes the use at certain hours, or "total" for all of them


@lru_cache(maxsize=4096)
def channel_of(label: str) -> Channel:
    """Return the flow, circuit and tariff that a header or label names.

    >>> channel_of("Offtake Night"), channel_of("A-").flow, channel_of("E2").circuit
    (Channel(flow='import', circuit='', tariff='night'), 'export', 'e2')
    """
    signed = re.sub(r"\bA ?[-−](?!\w)|(?<!\w)[-−]A\b", "export", label)
    text = phrase(re.sub(r"\bA ?\+|\+A\b", "import", signed))
    flow = next((flow for flow, pattern in _FLOWS.items() if pattern.search(text)), None)
    circuit, tariff = _CIRCUIT.search(text), _TARIFF.search(text)
    return Channel(flow, circuit[0] if circuit else "", tariff[0] if tariff else "")


def without_flow(label: str) -> str:
    """Return a label's words, less those that name a flow of electric energy."""
    text = phrase(label)
    for flow, pattern in _FLOWS.items():
        text = text if flow == "other" else pattern.sub("", text)
    return text
