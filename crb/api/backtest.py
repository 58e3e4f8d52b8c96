"""`crb.backtest`"""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

import polars as pl

from crb.api.engine import ProgramSource, read_program
from crb.api.reading import FileOptions, PathOrFrame, log_notes, read_options, table_source
from crb.pipeline.backtest import run
from crb.pipeline.backtest.inputs import read_inputs
from crb.pipeline.backtest.report import require_free, write_report
from crb.schemas.fields import checked_budget


@dataclass(frozen=True)
class BacktestResult:
    """`verdict` and `policies` are for the first budget. `json` has all that `--json` prints."""

    verdict: str
    policies: pl.DataFrame  # policy, signals, kwh_per_signal, low, high, method, reason
    warnings: list[str]
    json: dict[str, Any] = field(repr=False)


def backtest(
    log: PathOrFrame,
    *,
    budget: float | Iterable[float] = (),
    program: ProgramSource | None = None,
    users: PathOrFrame | None = None,
    outcome_delay_hours: float = 0.0,
    report: str | os.PathLike[str] | None = None,
    **file_options: Unpack[FileOptions],
) -> BacktestResult:
    """Estimates what each policy would have gained on a past event log, as `crb backtest` does.

    `log` is a path, or a polars or pandas frame, and each keyword is the flag of that name. What
    was assumed is logged as warnings by the logger "crb". Bad input raises `crb.InputError`.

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
    """
    budgets = [*map(checked_budget, budget if isinstance(budget, Iterable) else [budget])]
    source, page = table_source(log), None if report is None else Path(report)
    require_free(
        page, [Path(each) for each in (log, program, users) if isinstance(each, str | os.PathLike)]
    )
    settings = None if program is None else read_program(program)
    of_users = None if users is None else table_source(users)
    events, features, notes = read_inputs(source, of_users, read_options(file_options))
    found = run.backtest(
        events, settings, budgets, outcome_delay_hours=outcome_delay_hours, users=features
    )
    log_notes([*notes, *(f"assumed {each}" for each in found.assumed)])
    if page:
        write_report(page, found, source.name if isinstance(source, Path) else "a frame", notes)

    rows = []
    for name, each in found.budgets[0].policies.items():
        gain = each.kwh_per_signal
        figures = (gain.estimate, gain.low, gain.high) if gain else (None,) * 3
        rows.append((name, each.signals, *figures, each.method and each.method.value, each.reason))
    numbers = dict.fromkeys(("signals", "kwh_per_signal", "low", "high"), float)
    schema = {"policy": str, **numbers, "method": str, "reason": str}
    policies = pl.DataFrame(rows, schema, orient="row")
    return BacktestResult(
        " ".join(found.budgets[0].verdict), policies, found.warnings, found.as_json()
    )
