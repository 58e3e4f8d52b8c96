"""OpenDSM's hourly model on the placebo events of `benchmarks.baselines`, which runs this file.

For each user and placebo, it is fitted to the 365 days before, less those with an event.
"""

import logging
import sys
import warnings
from pathlib import Path

import pandas as pd
from opendsm.eemeter import HourlyBaselineData, HourlyModel, HourlyReportingData


def read(path, zone, *times):
    frame = pd.read_csv(path)
    return frame.assign(**{name: pd.to_datetime(frame[name]).dt.tz_convert(zone) for name in times})


def main(folder, zone):
    hourly = read(folder / "hourly.csv", zone, "time").set_index("time")
    hourly = hourly.assign(observed=hourly["kwh"], temperature=hourly["c"] * 1.8 + 32)
    event_days = set(read(folder / "events.csv", zone, "start")["start"].dt.date)
    errors = []
    for event in read(folder / "placebos.csv", zone, "start", "end").itertuples():
        midnight = event.start.normalize()
        for _, rows in hourly.groupby("user_id"):
            own = rows[["observed", "temperature"]].sort_index()
            year = own[(own.index >= midnight - pd.DateOffset(days=365)) & (own.index < midnight)]
            year = year.assign(
                observed=year["observed"].mask(pd.Index(year.index.date).isin(event_days))
            )
            # Its settlement rules want a whole year, which no baseline here has at first.
            model = HourlyModel().fit(HourlyBaselineData(year, True), ignore_disqualification=True)
            day = own[own.index.date == midnight.date()]
            predicted = model.predict(HourlyReportingData(day, True), ignore_disqualification=True)
            window = predicted[(predicted.index >= event.start) & (predicted.index < event.end)]
            errors.append((window["predicted"] - window["observed"]).mean())
    pd.DataFrame({"error_kw": errors}).to_csv(folder / "errors.csv", index=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    main(Path(sys.argv[1]), sys.argv[2])
