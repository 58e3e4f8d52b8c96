"""Writers of the layouts and formats that a meter export may have."""

import io
import zipfile
from itertools import groupby

import xlsxwriter

from tests.support.invented_use import (
    HALF_HOUR,
    HOMES,
    ONE_HOME,
    READINGS,
    SLOTS,
    ZONE,
)


def table(header, line, readings=READINGS):
    """`line` gives the text of one reading's rows, or nothing."""
    return "\n".join([header, *filter(None, map(line, readings))]) + "\n"


def side_by_side(header, cell):
    pairs = zip(ONE_HOME, READINGS[SLOTS:], strict=True)
    return "\n".join([header, *(f"{a.start:%F %R},{cell(a)},{cell(b)}" for a, b in pairs)])


def by_day(header, line, zone=ZONE):
    days = groupby(READINGS, key=lambda r: (r.home, r.on(zone).date()))
    return "\n".join([header, *(line(*key, list(own)) for key, own in days)])


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def workbook(rows):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            sheet.write_row(number, 0, row)
    return content.getvalue()


def nem12():
    """Two circuits and exports, in Wh, with reactive energy and null data around the six days."""
    lines = ["100,NEM12,202411010400,MDP,RETAILER"]
    for home in HOMES:
        own = {
            r.on("Australia/Brisbane").replace(tzinfo=None): r for r in READINGS if r.home == home
        }
        for suffix, unit, value in (
            ("E1", "WH", lambda r: r.wh - 50 + r.solar * 1000),
            ("E2", "KWH", lambda r: 0.05),
            ("B1", "KWH", lambda r: r.solar),
            ("Q1", "KVARH", lambda r: 7),
        ):
            lines.append(f"200,{home},E1E2B1Q1,1,{suffix},N1,SERIAL,{unit},30,")
            for day in sorted({at.replace(hour=0, minute=0) for at in own}):
                slots = [own.get(day + n * HALF_HOUR) for n in range(48)]
                cells = ",".join(f"{value(r) if r else 0:g}" for r in slots)
                lines.append(
                    f"300,{day:%Y%m%d},{cells},{'A' if all(slots) else 'V'},,,20241101030000,"
                )
                for is_read, run in (
                    () if all(slots) else groupby(enumerate(slots), lambda s: bool(s[1]))
                ):
                    run = [n for n, _ in run]
                    lines.append(f"400,{run[0] + 1},{run[-1] + 1},{'A' if is_read else 'N'},,")
    return "\r\n".join([*lines, "900"])


def green_button():
    """The reading types come last, so only the links can say which block is which."""

    def entry(own, related, content):
        links = [("self", own), ("up", own.rpartition("/")[0]), *(("related", h) for h in related)]
        tags = "".join(f'<link rel="{rel}" href="/espi/{href}"/>' for rel, href in links)
        return f"<entry>{tags}<content>{content}</content></entry>"

    def fields(kind, **values):
        return f"<e:{kind}>{''.join(f'<e:{k}>{v}</e:{k}>' for k, v in values.items())}</e:{kind}>"

    series = {
        "in": ({"uom": 72, "flowDirection": 1, "powerOfTenMultiplier": -3}, 1e6),
        "out": ({"uom": 72, "flowDirection": 19, "powerOfTenMultiplier": 0}, 1e3),
        "gas": ({"uom": 169, "commodity": 7}, 1),
    }
    entries = []
    for home in HOMES:
        point = f"UsagePoint/{home}"
        entries.append(entry(point, [f"{point}/MeterReading"], "<e:UsagePoint/>"))
        for name, (_, scale) in series.items():
            own = f"{point}/MeterReading/{name}"
            related = [f"{own}/IntervalBlock", f"ReadingType/{name}"]
            readings = "".join(
                "<e:IntervalReading>"
                + fields("timePeriod", duration=1800, start=int(r.utc.timestamp()))
                + f"<e:value>{round((r.solar + r.kwh * (name == 'in')) * scale)}</e:value>"
                + "</e:IntervalReading>"
                for r in READINGS
                if r.home == home
            )
            entries.append(entry(own, related, "<e:MeterReading/>"))
            entries.append(
                entry(
                    f"{own}/IntervalBlock/1", [], f"<e:IntervalBlock>{readings}</e:IntervalBlock>"
                )
            )
    entries += [
        entry(f"ReadingType/{n}", [], fields("ReadingType", **kind))
        for n, (kind, _) in series.items()
    ]
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f'<?xml version="1.0"?>\n<feed {spaces}>{"".join(entries)}</feed>'
