"""The same invented use, in each of the shapes that utilities hand out."""

import json

from tests.support.export_formats import (
    by_day,
    green_button,
    nem12,
    side_by_side,
    table,
    workbook,
    zipped,
)
from tests.support.invented_use import (
    HALF_HOUR,
    HOMES,
    READINGS,
    SLOTS,
    Reading,
)


def _in(header, value, above=""):
    return table(f"{above}Meter,Timestamp,{header}", lambda r: f"{r.key},{value(r)}")


def _at(header, time, above=""):
    return table(f"{above}Meter,{header},kWh", lambda r: f"{r.home},{time(r)},{r.kwh}")


def _rows(header, *kinds):
    """Each kind gives the rest of a row, or nothing."""
    return table(
        f"Customer,Timestamp,{header}",
        lambda r: "\n".join(f"{r.key},{rest}" for kind in kinds if (rest := kind(r))),
    )


def _totals(header, value):
    closing = [
        Reading(r.home, r.utc + HALF_HOUR, 0, r.total + r.kwh, 0)
        for r in READINGS[SLOTS - 1 :: SLOTS]
    ]
    readings = sorted(READINGS + closing, key=lambda r: r.utc)
    return table(f"Meter,Timestamp,{header}", lambda r: f"{r.key},{value(r)}", readings)


def _ending_at_24(r):
    return f"{r.on('UTC'):%d/%m/%Y},{(r.utc + HALF_HOUR):%R}".replace(",00:00", ",24:00")


CLEAN = _in("kWh", lambda r: r.kwh)
_RECORDS = {
    home: [{"from": r.start.isoformat(), "value": r.wh} for r in READINGS if r.home == home]
    for home in HOMES
}
SHAPES = {
    "clean": CLEAN,
    # Units
    "MWh": _in("Energy [MWh]", lambda r: f"{r.kwh / 1000:.6f}"),
    "W at the header's end": _in("active_power_w", lambda r: r.wh * 2),
    "MW": _in("Load MW", lambda r: f"{r.kwh / 500:.6f}"),
    "split into words": _in("K Wh\n-,,-", lambda r: r.kwh),
    "spelt out": _in("Usage in watt-hours", lambda r: r.wh),
    "row of units": _in("Value\n,,(Wh)", lambda r: r.wh),
    "row of units picks the column": _in("A,B\n,,kVArh,kW", lambda r: f"7,{r.kwh * 2}"),
    "title's key": _in("Usage", lambda r: r.wh * 2, "Unit of measure: W\nTotal: 300 kWh\n"),
    "title's sentence": _in("Value", lambda r: r.wh, "All values are in Wh\n"),
    "title about totals": _in("Value", lambda r: r.wh, "Total consumption in Wh\n"),
    "remark below": _in("Value", lambda r: r.wh) + "Note: values are in Wh\n",
    "title's figure is no unit": _in("Usage", lambda r: r.kwh, "12 W Main St\nMax demand,5 kW\n"),
    "unit in each cell": _in("Usage", lambda r: f"{r.wh} Wh"),
    "unit column of power": _in("Power,Unit", lambda r: f"{r.wh * 2},W"),
    "units that change": _in("Value,UOM", lambda r: f"{r.wh},Wh" if r.is_peak else f"{r.kwh},KWH"),
    "energy before power and cost": _in("kW,Cost ($),Rate (c/kWh),Wh", lambda r: f"9,1,30,{r.wh}"),
    "use before a register": _in("Register (kWh),Usage", lambda r: f"{r.total},{r.kwh}"),
    "German": table(
        "Zählpunkt;Datum;Uhrzeit von;Uhrzeit bis;Verbrauch in kWh",
        lambda r: f"{r.home};{r.start:%d.%m.%Y;%R};{r.end:%R};{r.kwh}".replace(";0.", ";0,"),
    ),
    # Zones
    "UTC in the header": _at("timeUtc", lambda r: f"{r.utc:%F %R}"),
    "offset in the header": _at("Start (GMT-5)", lambda r: f"{r.on('Etc/GMT+5'):%F %R}"),
    "name in the header": _at(
        "Time [America/Chicago]", lambda r: f"{r.on('America/Chicago'):%F %R}"
    ),
    "abbreviation in the header": _at("Start (CET/CEST)", lambda r: f"{r.start:%F %R}"),
    "market time": _at("Interval start (AEST)", lambda r: f"{r.on('Etc/GMT-10'):%F %R}"),
    "zone in the row of units": table(
        "Meter,Time,Use\n,UTC,kWh", lambda r: f"{r.home},{r.utc:%F %R},{r.kwh}"
    ),
    "zone in the title": _at(
        "Time", lambda r: f"{r.on('Asia/Tokyo'):%F %R}", "Time zone,Asia/Tokyo\n"
    ),
    "zone in a sentence": _at(
        "Time", lambda r: f"{r.on('US/Pacific'):%F %R}", "All times are Pacific Time\n"
    ),
    "when it was made is no zone": _at(
        "Time", lambda r: f"{r.start:%F %R}", "Data generated 1 Nov 10:00 UTC\n"
    ),
    "offset in the title": _at("Time", lambda r: f"{r.on('Etc/GMT-10'):%F %R}", "Export, UTC+10\n"),
    "zone in each cell": _at("Time", lambda r: f"{r.start:%F %R %Z}"),
    "zone column": _at("Time,Time zone", lambda r: f"{r.on('Europe/London'):%F %R,%Z}"),
    "offset column": _at("Time,UTC offset", lambda r: f"{r.on('Asia/Kolkata'):%F %R},+05:30"),
    "two clocks": _at(
        "Timestamp (local),Timestamp (UTC)", lambda r: f"{r.start:%F %R},{r.utc:%F %R}"
    ),
    # What a time marks
    "ends, by the header": _at("ReadingEndTime", lambda r: f"{r.end:%F %R}"),
    "ends, by the title": _at(
        "Time (UTC)",
        lambda r: f"{r.utc + HALF_HOUR:%F %R}",
        "Times mark the end of each interval\n",
    ),
    "ends, by their span": _at("Timestamp", lambda r: r.end.isoformat()),
    "ends, by their span on the users' clock": _at(
        "Time (UTC)", lambda r: f"{r.utc + HALF_HOUR:%F %R}"
    ),
    "ends, by a key": _at("Time", lambda r: f"{r.end:%F %R}", "Timestamp convention: end\n"),
    "ends, in capitals": _at("INTERVALENDING", lambda r: f"{r.end:%F %R}"),
    "ends, by 24:00": _at("Date,Time (UTC)", _ending_at_24),
    "ends, with 00:00 closing its day": _at("Date,Time", lambda r: f"{r.start:%F},{r.end:%R}"),
    "ends of power": table(
        "Meter,Period to,kW", lambda r: f"{r.home},{r.end.isoformat()},{r.kwh * 2}"
    ),
    "range of clocks": _at("Date,Interval", lambda r: f"{r.start:%F,%R}-{r.end:%R}"),
    "range of moments": _at("Period", lambda r: f"{r.start.isoformat()}/{r.end.isoformat()}"),
    "periods from 1": _at(
        "Trading Date,Trading Period", lambda r: f"{r.start:%m/%d/%Y},{r.period}"
    ),
    "periods from 0": _at("Day,Slot", lambda r: f"{r.start:%Y%m%d},{r.period - 1}"),
    "clock as a number": _at("Date,Time", lambda r: f"{r.start:%F},{int(f'{r.start:%H%M}')}"),
    "five columns": _at(
        "Year,Month,Day,Hour,Minute", lambda r: ",".join(map(str, r.start.timetuple()[:5]))
    ),
    "a row a day with 50 periods": by_day(
        "Meter,Date," + ",".join(f"P{n}" for n in range(1, 51)),
        lambda home, day, own: f"{home},{day}," + ",".join(str(r.kwh) for r in own),
    ),
    # Channels
    "import and export rows": _rows(
        "Flow,kWh", lambda r: f"Delivered,{r.kwh + r.solar}", lambda r: f"Received,{r.solar}"
    ),
    "exports by day, with a minus": _rows(
        "Channel,kWh", lambda r: f"E1,{r.kwh + r.solar}", lambda r: r.solar and f"B1,{-r.solar}"
    ),
    "OBIS codes": _rows(
        "OBIS,kWh", lambda r: f"1-1:1.29.0,{r.kwh + r.solar}", lambda r: f"1-1:2.29.0,{r.solar}"
    ),
    "net beside its parts": _rows(
        "Type,kWh", lambda r: f"Net,{r.kwh}", lambda r: f"Import,{r.kwh + 1}", lambda r: "Export,1"
    ),
    "tariff rows": _rows(
        "Rate,kWh",
        lambda r: f"Peak,{r.kwh * r.is_peak}",
        lambda r: f"Off-peak,{r.kwh * (not r.is_peak)}",
    ),
    "tariffs in turn": _rows(
        "Register,kWh",
        lambda r: f"{'Offtake Day' if r.is_peak else 'Offtake Night'},{r.kwh + r.solar}",
        lambda r: f"Injection Day,{r.solar}",
    ),
    "a total among tariffs": _rows(
        "Register,kWh",
        lambda r: f"T1,{r.kwh / 4}",
        lambda r: f"T2,{r.kwh * 0.75}",
        lambda r: f"Total,{r.kwh}",
    ),
    "controlled load rows": _rows(
        "Rate type,kWh", lambda r: f"General,{r.kwh - 0.05}", lambda r: "Controlled Load,0.05"
    ),
    "equal meters": _rows(
        "Meter serial,kWh", lambda r: f"A,{r.kwh / 2}", lambda r: f"B,{r.kwh / 2}"
    ),
    "a meter is replaced": _rows("Meter number,kWh", lambda r: f"{r.start.day < 26},{r.kwh}"),
    "meters of an account": table(
        "Meter ID,Account ID,Time,kWh",
        lambda r: f"a{r.home},{r.key},{r.kwh - 0.1}\nb{r.home},{r.key},0.1",
    ),
    "gas in kWh": _rows("Fuel,kWh", lambda r: f"Electricity,{r.kwh}", lambda r: "Gas,5"),
    "demand, volts and vars": _rows(
        "Value,Unit",
        lambda r: f"{r.kwh},kWh",
        lambda r: "5,kW",
        lambda r: "230,V",
        lambda r: "1,kvarh",
    ),
    "import and export columns": _in(
        "Consumption,Solar kWh,Feed-in kWh,From grid kWh",
        lambda r: f"9,9,{r.solar},{r.kwh + r.solar}",
    ),
    "tariff columns": _in(
        "Peak (Wh),Shoulder (Wh),Off Peak (kWh)",
        lambda r: f"{r.wh},," if r.is_peak else f",0,{r.kwh}",
    ),
    "tariff columns and their total": _in(
        "Day kWh,Night kWh,Total kWh", lambda r: f"0.01,0.02,{r.kwh}"
    ),
    "controlled load column": _in(
        "General kWh,Controlled load kWh", lambda r: f"{r.kwh - 0.05},0.05"
    ),
    "German compounds": _in(
        "Netzbezug (kWh),Netzeinspeisung (kWh)", lambda r: f"{r.kwh + r.solar},{r.solar}"
    ),
    "phases": _in("Phase A kWh,Phase B kWh", lambda r: f"{r.kwh / 2},{r.kwh / 2}"),
    "units and flows under an unknown header": _rows(
        "Desc,Value",
        lambda r: f"WH DEL,{r.wh + r.solar * 1000}",
        lambda r: f"WH REC,{r.solar * 1000}",
        lambda r: "KVARH,1",
    ),
    # Units and times that no known header announces
    "a unit with no space before it": _in("USAGEWH", lambda r: r.wh),
    "a quantity over its unit": _in("Energy/Wh,Price ct/kWh", lambda r: f"{r.wh},30"),
    "steps of a unit": _in("Energy (0.001 kWh)", lambda r: r.wh),
    "one unit under an unknown header": _in("Value,Jednostka", lambda r: f"{r.wh * 2},W"),
    "a zone with no space before it": _at("DATETIMEUTC", lambda r: f"{r.utc:%F %R}"),
    "times under an unknown header": _at("Aika", lambda r: f"{r.start:%F %R}"),
    "periods under an unknown header": _at("Date,Blok", lambda r: f"{r.start:%F},{r.period}"),
    "a remark below the table": _at("Time", lambda r: f"{r.utc + HALF_HOUR:%F %R}")
    + "\nAll times are in UTC\nEach gives the end time of the interval\n",
    # Layouts
    "a column for each meter, and their total": side_by_side(
        f"Time,{HOMES[0]},Total,{HOMES[1]},Temperature", lambda r: f"{r.kwh},9"
    ),
    "a column for each meter": side_by_side(
        f"Time,{HOMES[0]} (W),{HOMES[1]} (W)", lambda r: r.wh * 2
    ),
    "a column for each meter, units below": side_by_side(
        f"Time,{','.join(HOMES)}\n,Wh,Wh", lambda r: r.wh
    ),
    "running totals": _totals("Meter reading", lambda r: f"{r.total:.3f}"),
    "running totals in Wh": _totals("Index (Wh)", lambda r: round(r.total * 1000)),
    "running totals each way": _totals(
        "1.8.1 kWh,1.8.2 kWh,2.8.0 kWh", lambda r: f"{r.total:.3f},500,70"
    ),
    # Formats
    "NEM12": nem12(),
    "NEM12 from a spreadsheet": nem12().replace(",", ";").replace(".", ","),
    "Green Button": green_button(),
    "workbook with cells for dates and times": workbook(
        [["Unit", "W"], [], ["Meter", "Date", "Time", "Value"]]
        + [[int(r.home), r.start.date(), r.start.time(), r.wh * 2] for r in READINGS]
    ),
    "zip": zipped(
        {
            f"export/{home}.csv": table(
                "time,kwh", lambda r: f"{r.start:%F %R},{r.kwh}", READINGS[n * SLOTS :][:SLOTS]
            )
            for n, home in enumerate(HOMES)
        }
        | {"README.txt": "Your data.\n", "logo.png": "", "__MACOSX/._a.csv": "x"}
    ),
    "zip with gas and bills": zipped(
        {
            "bills.csv": "Bill start,Amount\n2024-06-01,55\n",
            "electric.csv": CLEAN,
            "gas.csv": _in("Usage (therms)", lambda r: 1),
        }
    ),
    "JSON, keyed by meter and channel": json.dumps(
        {
            home: {
                "unit": "Wh",
                "import": [each | {"value": each["value"] + 7} for each in own],
                "export": [each | {"value": 7} for each in own],
            }
            for home, own in _RECORDS.items()
        }
    ),
    "zip in a zip": zipped({"october.zip": zipped({"NEM12#01#MDP": nem12()})}),
    "JSON, a list for each meter": json.dumps(
        {
            "total_kwh": 9,
            "start": "2024-10-01",
            "meters": [{"id": home, "unit": "Wh", "data": own} for home, own in _RECORDS.items()],
        },
        indent=1,
    ),
    "JSON, deep under keys": json.dumps(
        {
            "data": {
                "page": 1,
                "items": [
                    {"meter": {"id": r.home}, "interval": {"end": r.end.isoformat()}, "kWh": r.kwh}
                    for r in READINGS
                ],
            }
        }
    ),
    "JSON, a list for each column": json.dumps(
        {
            "timezone": "UTC",
            "series_units": {"value": "Wh"},
            "series": {
                "meter": [r.home for r in READINGS],
                "time": [f"{r.utc:%FT%R}" for r in READINGS],
                "value": [r.wh for r in READINGS],
            },
        }
    ),
    "JSON Lines, keyed by time": "\n".join(
        json.dumps(
            {"meter": home, "uom": "Wh", "values": {each["from"]: each["value"] for each in own}}
        )
        for home, own in _RECORDS.items()
    ),
}
