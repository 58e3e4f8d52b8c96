"""Units of measure, wherever a file spells them out."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from crb.pipeline.tables.wording import any_word, phrase

Quantity = Literal["energy", "power", "temperature", "other"]


@dataclass(frozen=True)
class Unit:
    """A unit of measure. A value less `zero`, times `scale`, is in kWh, kW or °C."""

    symbol: str
    quantity: Quantity
    scale: float = 1.0
    zero: float = 0.0


KWH, KW, CELSIUS = Unit("kWh", "energy"), Unit("kW", "power"), Unit("°C", "temperature")
WH, MWH = Unit("Wh", "energy", 1e-3), Unit("MWh", "energy", 1e3)
W, MW, GW = Unit("W", "power", 1e-3), Unit("MW", "power", 1e3), Unit("GW", "power", 1e6)
FAHRENHEIT, KELVIN = Unit("°F", "temperature", 1 / 1.8, 32), Unit("K", "temperature", 1, 273.15)

_HOURS = r" ?(?:h|hrs?|hours?|stunden?)"
_SPELLINGS = {
    KWH: any_word(rf"(?:k ?w|kilo ?watts?){_HOURS}"),
    MWH: any_word(rf"(?:m ?w|mega ?watts?){_HOURS}"),
    WH: any_word(rf"w ?h|watts?{_HOURS}"),
    KW: any_word(r"k ?w|kilo ?watts?"),
    MW: any_word(r"m ?w|mega ?watts?"),
    GW: any_word(r"gw|giga ?watts?"),
    W: any_word(r"watts?"),
    CELSIUS: any_word(r"celsius|centigrade|deg(?:rees?)? ?c|te?mpc"),
    FAHRENHEIT: any_word(r"fahrenheit|deg(?:rees?)? ?f|te?mpf"),
    KELVIN: any_word(r"kelvin"),
}
_LETTERS = {"w": W, "c": CELSIUS, "f": FAHRENHEIT, "k": KELVIN}
# One letter is a unit only where it stands apart: "12 W Main St" has none.
_LETTER = re.compile(r"(?i)(?:^|[(\[°º]\s*|\b(?:in|en) )([wcfkva])\s*(?:$|[)\],])")
_OTHER = any_word(
    r"(?:[km] ?)?v ?ar ?h?|[km]?vah?|therms?|thm|[chm]cf|m3|ft3|cubic \w+|gal(?:lons?)?"
    r"|lit(?:re|er)s?|m{0,2}btu|[mg]j|volts?|amps?|amperes?|hz|per [km]?wh"
    r"|usd|eur|gbp|aud|cad|chf|cents?|pence|dollars?|euros?|pounds"
)
# "ct/kWh" is a price, and "Energy/Wh" a quantity over its unit.
_MONEY = re.compile(r"(?i)[$€£%]|(?<![a-z])(?:[a-z\d]{0,4}|price|preis|tariff?)\s*/\s*[km]?wh")
_STEPS = re.compile(r"(?i)(?<![\d.,])0[.,](0{0,3}1) ?(?=°|deg|[km]?wh?\b)")


@lru_cache(maxsize=4096)
def find_unit(text: str, expected: Unit, header: bool = False) -> Unit | None:
    """The unit that a text names. A header may end in its letter, as `power_w` does.

    >>> [find_unit(text, KWH).symbol for text in ("Usage (MWh)", "Valeur (en kW)", "kVArh")]
    ['MWh', 'kW', 'kvarh']
    """
    plain = phrase(text)
    if (steps := _STEPS.search(text)) and (unit := find_unit(text[steps.end() :], expected)):
        size = 10.0 ** -len(steps[1])
        return Unit(f"{size:g} {unit.symbol}", unit.quantity, unit.scale * size, unit.zero / size)
    if other := _MONEY.search(text) or _OTHER.search(plain):
        return Unit(other[0], "other")
    if "mWh" in text:
        return Unit("mWh", "energy", 1e-6)
    for unit, spelling in _SPELLINGS.items():
        if spelling.search(plain):
            return unit
    apart = _LETTER.search(text.replace("℃", "°C").replace("℉", "°F"))
    letter = apart[1].lower() if apart else plain.rpartition(" ")[2] if header else ""
    if letter in ("v", "a") and apart and len(text) > 1:
        return Unit(letter.upper(), "other")
    found = _LETTERS.get(letter)
    is_likely = found and (found.quantity == "temperature") == (expected.quantity == "temperature")
    return found if is_likely or "°" in text else None


def without_unit(header: str, unit: Unit | None, instead: str = "") -> str:
    """Return a header's words, with `instead` in the place of its unit.

    >>> without_unit("Saved (Wh)", WH, "kwh"), without_unit("Valeur (en W)", W)
    ('saved kwh', 'valeur')
    """
    plain = phrase(header)
    if unit in _SPELLINGS:
        letter = next((rf"|\b{key}\b" for key, each in _LETTERS.items() if each == unit), "")
        plain = re.sub(rf"(?:\b(?:in|en) )?(?:{_SPELLINGS[unit].pattern}{letter})", instead, plain)
    return " ".join(plain.split())
