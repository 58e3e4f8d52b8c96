"""The function `crb.backtest`, which scores policies on a log of past events."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

import polars as pl

from crb.api.engine import ProgramSource, read_program
from crb.api.reading import FileOptions, PathOrFrame, log_notes, read_options, table_source
from crb.pipeline.backtest import run
from crb.pipeline.backtest.inputs import read_inputs
from crb.pipeline.backtest.report import require_free, write_report
from crb.pipeline.policies.registry import ScoreFunction, select_policies
from crb.schemas.fields import checked_budget


@dataclass(frozen=True)
class BacktestResult:
    """What `crb.backtest` found.

    Attributes:
        verdict: The result at the first budget, in a few sentences.
        policies: A polars frame with a row for each policy at the first budget: `policy`,
            `signals`, `kwh_per_signal` with its 95% interval in `low` and `high`, the `method` of
            the estimate, and the `reason` if there is none.
        warnings: What to weigh before relying on the figures.
        json: The dict that `crb backtest --json` prints, for every budget.

    >>> import crb, polars as pl
    >>> days = pl.DataFrame({"start": [f"2024-07-{day:02}T17:00Z" for day in range(1, 21)]})
    >>> homes = pl.DataFrame({"user_id": range(40)})
    >>> log = days.with_row_index("event_id").join(homes, how="cross")
    >>> on = (pl.col("event_id") + pl.col("user_id")) % 2
    >>> result = crb.backtest(log.with_columns(signalled=on, reduction_kwh=2.0 * on), budget=20)
    >>> round(result.policies.filter(policy="logged")["kwh_per_signal"].item())
    2
    """

    verdict: str
    policies: pl.DataFrame
    warnings: list[str]
    json: dict[str, Any] = field(repr=False)


def backtest(
    log: PathOrFrame,
    *,
    budget: float | Iterable[float] = (),
    program: ProgramSource | None = None,
    users: PathOrFrame | None = None,
    policy: str | Iterable[str] = (),
    policies: Mapping[str, ScoreFunction] | None = None,
    outcome_delay_hours: float = 0.0,
    report: str | os.PathLike[str] | None = None,
    **file_options: Unpack[FileOptions],
) -> BacktestResult:
    """Estimate what each policy would have gained on a past event log, as `crb backtest` does.

    What was assumed is logged as warnings by the logger "crb". Bad input raises `crb.InputError`.

    Args:
        log: The event log, as a path or as a polars or pandas frame.
        budget: A count, or a share when below 1, or several of them. By default the program's.
        program: The program's settings, or the path of its file.
        users: A row for each user, with user_id and any features.
        policy: The names of built-in policies, as for `--policy`. By default all are scored.
        policies: Your own policies by name, which are scored beside the built-in ones. Each is a
            function of `(event, users)` that returns a score for each row of `users`, and the
            highest are signalled. `event` maps event_id, start, end, hours, context, target_kw and
            the event's features to their values. `users` is a polars frame of the eligible users:
            user_id, their features, and their history as it was known at the announcement
            (signals, measured_signals, mean_reduction_kw and days_since_signal). It also has state
            and cohort, if the program observes states or the users have cohorts.
        outcome_delay_hours: How long after an event's end its outcomes arrive.
        report: An HTML page to write.
        file_options: How to read the files, as for `crb.prepare`.

    Forty homes were signalled by lot, and every other one then saves 1 kWh:

    >>> import numpy as np, polars as pl, crb
    >>> rng, (day, home) = np.random.default_rng(0), np.indices((20, 40)).reshape(2, -1)
    >>> signalled = rng.random(800) < 0.5
    >>> log = pl.DataFrame({
    ...     "event_id": day, "start": [f"2024-07-{d + 1:02}T17:00Z" for d in day], "user_id": home,
    ...     "signalled": signalled, "reduction_kwh": rng.normal(signalled * (home % 2), 0.1),
    ... })
    >>> result = crb.backtest(log, budget=10)
    >>> "more than a lottery" in result.verdict
    True
    >>> gains = dict(result.policies.select("policy", "kwh_per_signal").rows())
    >>> round(gains["learner"]), round(gains["random"], 1)
    (1, 0.5)

    A policy of your own, which signals those who have saved the most so far:

    >>> def best_so_far(event, users):
    ...     return users["mean_reduction_kw"].fill_null(0)
    >>> result = crb.backtest(log, budget=10, policy="random", policies={"mine": best_so_far})
    >>> result.policies.select("policy", pl.col("kwh_per_signal").round()).row(1)
    ('mine', 1.0)
    """
    several = budget if isinstance(budget, Iterable) and not isinstance(budget, str) else [budget]
    budgets = [checked_budget(each) for each in several]
    names = [policy] if isinstance(policy, str) else list(policy)
    scored = select_policies(names, policies, usual_only=False)
    source, page = table_source(log), None if report is None else Path(report)
    require_free(
        page, [Path(each) for each in (log, program, users) if isinstance(each, str | os.PathLike)]
    )
    settings = None if program is None else read_program(program)
    of_users = None if users is None else table_source(users)
    events, features, notes = read_inputs(source, of_users, read_options(file_options))
    found = run.backtest(
        events,
        settings,
        budgets,
        outcome_delay_hours=outcome_delay_hours,
        users=features,
        policies=scored,
    )
    log_notes([*notes, *(f"assumed {each}" for each in found.assumed)])
    if page:
        shown = found.showing(select_policies(names, policies, usual_only=True))
        write_report(page, shown, source.name if isinstance(source, Path) else "a frame", notes)

    rows = []
    for name, each in found.budgets[0].policies.items():
        gain = each.kwh_per_signal
        figures = (gain.estimate, gain.low, gain.high) if gain else (None,) * 3
        rows.append((name, each.signals, *figures, each.method and each.method.value, each.reason))
    numbers = dict.fromkeys(("signals", "kwh_per_signal", "low", "high"), float)
    schema = {"policy": str, **numbers, "method": str, "reason": str}
    table = pl.DataFrame(rows, schema, orient="row")
    return BacktestResult(
        " ".join(found.budgets[0].verdict), table, found.warnings, found.as_json()
    )
