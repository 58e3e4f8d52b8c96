"""Event calendars, lists of signals and weather, as people keep them."""

import json
from datetime import timedelta

import polars as pl
import pytest
from numpy.testing import assert_allclose

from crb.pipeline.metering.inputs import InputReader
from crb.pipeline.tables.read_options import ReadOptions
from crb.schemas.errors import InputError
from tests.support.meters import moments
from tests.support.tables import utc

# 17:00 to 19:00, and 22:00 to 01:00, in Berlin.
EVENTS = [
    (utc(2024, 7, 18, 15), utc(2024, 7, 18, 17)),
    (utc(2024, 7, 19, 20), utc(2024, 7, 19, 23)),
]
CALENDARS = [
    "Start,Duration (min)|2024-07-18 17:00,120|2024-07-19 22:00,180",
    "Start,Duration|2024-07-18 17:00,2:00|2024-07-19 22:00,3 hours",
    "Start,Duration|2024-07-18 17:00,PT2H|2024-07-19 22:00,PT180M",
    "Start,Length|2024-07-18 17:00,120|2024-07-19 22:00,180",
    "Date,Time,Hours|18/07/2024,17:00,2|19/07/2024,22:00,3",
    "Date,Start hour,duration_s|18/07/2024,17,7200|19/07/2024,22,10800",
    "Start,End,Duration (h)|2024-07-18 17:00,,2|2024-07-19 22:00,,3",
    "Date,Hours|18/07/2024,17:00-19:00|19/07/2024,22:00-01:00",
    "Event date,Event window|18 Jul 2024,5-7 PM|19 Jul 2024,10 p.m. to 1 a.m.",
    "Date,Time|2024-07-18,17h-19h|2024-07-19,22h-1h",
    "Date,Hours|2024-07-18,HE18-HE19|2024-07-19,HE23-HE1",
    "Day,Date,Time|Thu,18 July 2024,17.00-19.00|Fri,19 July 2024,22.00-01.00",
    "Start,Window|2024-07-18 17:00,17:00-19:00|2024-07-19 22:00,22:00-01:00",
    "Start,Length (half hours)|2024-07-18 17:00,4|2024-07-19 22:00,6",
    "Date,Begin,Finish,Zone|2024-07-18,15:00,17:00,UTC|2024-07-19,20:00,23:00,UTC",
    "Start,Notice (h),Curtailment hours|2024-07-18 17:00,4,2|2024-07-19 22:00,4,3",
    "Start,Lead,For|2024-07-18 17:00,4 hours,2 hours|2024-07-19 22:00,4 hours,3 hours",
    "Fecha,Hora inicio,Hora fin|18/07/2024,17,19|19/07/2024,22,1",
    "Date,From SP,To SP|2024-07-18,35,38|2024-07-19,45,2",
    "Date,Hours|2024-07-18,17-19|2024-07-19,22-1",
    "Time|2024-07-18 17:00 - 19:00|2024-07-19 22:00 - 01:00",
    "Start|2024-07-18T15:00Z/2024-07-18T17:00Z|2024-07-19T20:00Z/2024-07-19T23:00Z",
    "Date,From,To|18.07.2024,1700,1900|19.07.2024,2200,100",
    "Date,First hour ending,Last hour ending|2024-07-18,18,19|2024-07-19,23,1",
    "Year,Month,Day,Start hour,End hour|2024,7,18,17,19|2024,7,19,22,1",
    "Start date,Start time,End date,End time|7/18/24,5 PM,7/18/24,7 PM|7/19/24,10 PM,7/20/24,1 AM",
    "Start,End time|2024-07-18 17:00,19:00|2024-07-19 22:00,01:00",
    "Datum,Beginn,Ende|18.07.2024,17:00,19:00|19.07.2024,22:00,01:00",
    "Start,Created,Over|2024-07-18 17:00,2024-07-17 09:00,2024-07-18 19:00"
    "|2024-07-19 22:00,2024-07-18 09:00,2024-07-20 01:00",
    "Start (UTC),End|2024-07-18 15:00,2024-07-18 17:00|2024-07-19 20:00,2024-07-19 23:00",
    "Times in EDT|from,to|2024-07-18 11:00,2024-07-18 13:00|2024-07-19 16:00,2024-07-19 19:00",
    "start,end,TZ|2024-07-18 16:00,2024-07-18 18:00,Europe/London"
    "|2024-07-20 05:00,2024-07-20 08:00,Asia/Tokyo",
    "start,hours,Canceled|2024-07-17 17:00,2,Y|2024-07-18 17:00,2,N|2024-07-19 22:00,3,",
    "start,hrs,cancelled_at|2024-07-17 17:00,2,2024-07-16|2024-07-18 17:00,2,|2024-07-19 22:00,3,",
    "id,start,hours,Note|a,,,Called off|b,2024-07-18 17:00,2,Not cancelled|c,2024-07-19 22:00,3,",
    "id,start,hours,Status|a,2024-07-17 17:00,2,Planned|a,2024-07-17 17:00,2,Withdrawn"
    "|b,2024-07-18 17:00,2,Done|c,2024-07-19 22:00,3,Done",
]


@pytest.fixture
def save(tmp_path):
    def run(text):
        (tmp_path / "table.csv").write_text(text.replace("|", "\n"))
        return tmp_path / "table.csv"

    return run


@pytest.fixture
def reader():
    return InputReader(ReadOptions(time_zone="Europe/Berlin"))


@pytest.mark.parametrize("calendar", CALENDARS, ids=lambda text: text.split("|")[0])
def test_every_calendar_gives_the_same_events(save, reader, calendar):
    assert reader.events(save(calendar)).select("start", "end").rows() == EVENTS


def test_a_frames_own_durations(reader):
    frame = pl.DataFrame(
        {"start": [start for start, _ in EVENTS], "duration": [timedelta(hours=n) for n in (2, 3)]}
    )
    assert reader.events(frame).select("start", "end").rows() == EVENTS


@pytest.mark.parametrize(
    ("calendar", "message"),
    [
        ("Date,Wann|2024-07-18,17", "no time of day or end"),
        (
            "Start,Duration|2024-07-18 17:00,long",
            "row 2, column Duration: 'long' is not a duration",
        ),
        ("Start,Duration|2024-07-18 17:00,2|2024-07-19 17:00,90", "has no unit"),
        ("Start,Periods|2024-07-18 17:00,4", "has no unit"),
        ("Start,Status|2024-07-18 17:00,Cancelled", "every event is cancelled"),
    ],
)
def test_a_calendar_that_leaves_the_hours_open_is_refused(save, reader, calendar, message):
    with pytest.raises(InputError, match=message):
        reader.events(save(calendar))


@pytest.mark.parametrize(
    ("header", "yes", "no"),
    [
        ("Notified", "Y", "N"),
        ("SMS sent", "1", "0"),
        ("Group", "Treatment", "Control"),
        ("Arm", "A", "hold-out"),
        ("segment", "treated", "control group"),
        ("is_control", "false", "true"),
        ("Opted out", "", "x"),
        ("Gruppe", "Test", "Kontrollgruppe"),
        ("Was the customer notified", "sí", "no"),
        ("Delivery status", "Delivered", "Not delivered"),
        ("Remark", "Load control", "Customer opted out by phone"),
    ],
)
def test_a_row_may_say_that_its_user_was_not_signalled(save, reader, header, yes, no):
    signals = reader.signals(save(f"event,user,{header}|e1,a,{yes}|e1,b,{no}"), None)
    assert signals.select("user_id", "signalled").rows() == [("a", True), ("b", False)]
    assert f"1 row as not signalled, where {header!r} is {no!r}" in "".join(reader.notes)


def test_a_blank_among_times_of_notice_means_not_notified(save, reader):
    text = "event,user,notified_at|e1,a,2024-07-18 12:00|e1,b,"
    assert reader.signals(save(text), None)["signalled"].to_list() == [True, False]
    assert reader.signals(save("event,user,notified_at|e1,a,|e1,b,"), None)["signalled"].all()


def test_a_column_that_is_not_understood_is_listed(save, reader):
    assert reader.signals(save("event,user,Bucket|e1,a,T|e1,b,C"), None)["signalled"].all()
    assert "did not use the columns 'Bucket' ('T', 'C')" in reader.notes[0]


HOURS = moments(2)
CELSIUS = [5 + at.hour for at in HOURS]


def weather(header, cells, time="{:%F %R}Z"):
    return "|".join(
        [header, *(f"{time.format(at)},{cells(c)}" for at, c in zip(HOURS, CELSIUS, strict=True))]
    )


WEATHER = {
    "°F in the header": weather("time,Outdoor temp [°F]", lambda c: c * 1.8 + 32),
    "°F at the header's end": weather("time,air_temp_f", lambda c: c * 1.8 + 32),
    "°F below the header": weather("time,Temperature|,degF", lambda c: c * 1.8 + 32),
    "°F in the title": weather("Units: Fahrenheit|time,temp", lambda c: c * 1.8 + 32),
    "°F in a column": weather("time,temp,unit", lambda c: f"{c * 1.8 + 32},F"),
    "°F in the cells": weather("time,temp", lambda c: f"{c * 1.8 + 32:.1f} °F"),
    "°F by its size": weather("time,temp", lambda c: c * 1.8 + 32),
    "kelvin": weather("valid_time,t2m", lambda c: c + 273.15),
    "among others": weather(
        "time,Feels like (°C),Max temp,Dewpoint C,Dry bulb (°C)", lambda c: f"1,2,3,{c}"
    ),
    "both units": weather("time,temp_f,temp_c", lambda c: f"{c * 1.8 + 32},{c}"),
    "date and hour in UTC": weather("Date,Hour (UTC),Temp", lambda c: c, "{0:%F},{0.hour}"),
    "an offset above": weather("lat,utc_offset_seconds|50,0||time,temp", lambda c: c, "{:%FT%R}"),
    "JSON": json.dumps(
        {
            "utc_offset_seconds": 0,
            "elevation": 200,
            "hourly_units": {"time": "iso8601", "temperature_2m": "°F"},
            "hourly": {
                "time": [f"{at:%FT%R}" for at in HOURS],
                "temperature_2m": [c * 1.8 + 32 for c in CELSIUS],
            },
        }
    ),
}


@pytest.mark.parametrize("form", WEATHER)
def test_every_form_gives_the_same_weather(save, reader, form):
    series = reader.weather(save(WEATHER[form]))
    assert series.minutes.tolist() == [at.timestamp() / 60 for at in HOURS]
    assert_allclose(series.celsius, CELSIUS)


@pytest.mark.parametrize("row", ["Z,M", "Z,-9999", "Z,999.9", "Z,12s", "Z,75", "Z,inf", "x,9"])
def test_one_bad_weather_cell_is_a_gap(save, reader, row):
    text = weather("time,temperature_c", lambda c: c).replace("Z,9|", f"{row}|", 1)
    assert reader.weather(save(text)).celsius.tolist() == CELSIUS[:4] + CELSIUS[5:]
    assert "row 6" in reader.notes[0]


def test_weather_that_is_mostly_bad_is_refused(save, reader):
    with pytest.raises(InputError, match="row 2, column temperature_c: 'warm' is not a number"):
        reader.weather(save(weather("time,temperature_c", lambda c: "warm")))


def test_weather_in_tenths_of_a_degree_with_the_hour_joined_to_the_date(save, reader):
    text = "MESS_DATUM (UTC),Temperature (0.1 °C)|2024071800,105|2024071801,95|2024071802,90"
    weather = reader.weather(save(text))
    assert weather.minutes[0] * 60 == utc(2024, 7, 18, 0).timestamp()
    assert_allclose(weather.celsius, [10.5, 9.5, 9])
