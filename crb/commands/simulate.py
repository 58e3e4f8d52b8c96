"""`crb simulate`: policies side by side on a simulated fleet."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from crb.commands.shared import options, terminal
from crb.pipeline.policies.names import (
    INDEX,
    LARGEST,
    LEARNER,
    MYOPIC,
    ORACLE,
    PAPER_LEARNER,
    RANDOM,
    RESTLESS,
)
from crb.schemas.errors import InputError

if TYPE_CHECKING:
    from crb.pipeline.planning.problem import Problem
    from crb.pipeline.simulation.compare import Earnings

_POLICIES = (LEARNER, PAPER_LEARNER, INDEX, MYOPIC, RESTLESS, ORACLE, LARGEST, RANDOM)
_SEASON_POLICIES = (LEARNER, ORACLE, LARGEST, RANDOM)
_DEFAULT_POLICIES = (LEARNER, INDEX, MYOPIC, RESTLESS, RANDOM)


class _ManyPolicies(click.Command):
    """Reads `--policy index random` as `--policy index --policy random`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words: list[str] = []
        for word in args:
            if word in _POLICIES and words[-2:-1] == ["--policy"]:
                words.append("--policy")
            words.append(word)
        return super().parse_args(ctx, words)


@click.command(cls=_ManyPolicies)
@click.argument("source", metavar="SCENARIO|PROBLEM.npz")
@click.option(
    "--policy",
    "policies",
    type=click.Choice(_POLICIES),
    multiple=True,
    help="One or more policies.  [default: all that fit, but paper-learner]",
)
@click.option(
    "--events",
    type=click.IntRange(1, 1_000_000),
    help="Events in a round.  [default: 30 in summer, or 100]",
)
@click.option(
    "--rounds",
    type=click.IntRange(1, 1_000_000),
    default=3,
    show_default=True,
    help="Independent rounds. A learner starts each from nothing.",
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="Fixes every draw."
)
@click.option(
    "--users",
    type=click.IntRange(1, 100_000_000),
    help="A scenario's users.  [default: 2000 in summer, or 500]",
)
@click.option(
    "--noise-kwh",
    type=click.FloatRange(0),
    help="The standard deviation of the meters' error.  [default: the scenario's; 0 for a file]",
)
@click.option("--hide-cohorts", is_flag=True, help="Do not tell the learner the users' cohorts.")
@options.as_json
def command(
    source: str,
    policies: tuple[str, ...],
    events: int | None,
    rounds: int,
    seed: int,
    users: int | None,
    noise_kwh: float | None,
    hide_cohorts: bool,
    as_json: bool,
) -> None:
    """Compare policies on the same random draws.

    The scenarios are `summer`, `paper` and `heat-wave`. The two learners see only what the workers
    would. In `summer`, `largest` signals the highest loads, and `oracle` knows each true effect. In
    the others, `index`, `myopic` and `restless` are given the true model.

    \b
    Example:
      crb simulate summer
      crb simulate heat-wave --policy learner index random --events 60
    """
    from crb.pipeline.simulation import scenarios, summer
    from crb.pipeline.simulation.compare import compare, compare_seasons

    is_summer = source == summer.SUMMER
    usual = _SEASON_POLICIES if is_summer else _DEFAULT_POLICIES
    policies = tuple(dict.fromkeys(policies or usual))
    events = events or (summer.EVENTS if is_summer else scenarios.EVENTS)
    for policy in set(policies) - {*usual, PAPER_LEARNER}:
        raise InputError(f"{source} has no policy {policy}; choose from {', '.join(usual)}")
    with terminal.progress("Simulating", len(policies) * rounds * events) as advance:
        if is_summer:
            if noise_kwh is not None:
                raise InputError(
                    "--noise-kwh does not go with summer, whose homes each have their own"
                )
            users = users or summer.USERS
            seasons = [summer.draw_summer(users, seed + each) for each in range(rounds)]
            results = compare_seasons(
                seasons, summer.summer_program(seed), policies, events, advance
            )
        else:
            problem, noise_kwh = _fleet(source, users, seed, noise_kwh)
            users = problem.users
            if hide_cohorts:
                problem = replace(problem, cohorts=None)
            results = compare(
                problem,
                policies,
                events=events,
                rounds=rounds,
                seed=seed,
                noise_kwh=noise_kwh,
                after_event=advance,
            )
    if as_json:
        settings = {"users": users, "events": events, "rounds": rounds, "seed": seed}
        by_policy = {
            name: {
                "discounted_kwh": earnings.discounted_kwh,
                "standard_error": earnings.standard_error,
                "kwh_by_event": earnings.kwh_by_event.tolist(),
            }
            for name, earnings in results.items()
        }
        terminal.print_json({**settings, "noise_kwh": noise_kwh, "policies": by_policy})
    else:
        sizes = f"users {users:,}, events {events:,}, rounds {rounds:,}"
        noise = "" if noise_kwh is None else f", meter noise {noise_kwh:g} kWh"
        _print_summary(f"{source}: {sizes}{noise}", results, events)


def _fleet(
    source: str, users: int | None, seed: int, noise_kwh: float | None
) -> "tuple[Problem, float]":
    from crb.pipeline.simulation.scenarios import SCENARIOS, USERS
    from crb.pipeline.tables.problem_file import read_problem
    from crb.schemas.fields import MAX_KWH

    if noise_kwh is not None and not noise_kwh <= MAX_KWH:
        raise InputError(f"--noise-kwh is {noise_kwh}; it must be a number from 0 to {MAX_KWH:g}")
    if scenario := SCENARIOS.get(source):
        problem = scenario.draw(users or USERS, seed)
        return problem, scenario.noise_kwh if noise_kwh is None else noise_kwh
    if not Path(source).exists():
        raise InputError(
            f"{source} is neither a file nor a scenario (summer, {', '.join(SCENARIOS)})"
        )
    problem = read_problem(Path(source))
    if users not in (None, problem.users):
        raise InputError(f"--users is {users}, but {source} has {problem.users}; leave it out")
    return problem, noise_kwh or 0.0


def _print_summary(title: str, results: "dict[str, Earnings]", events: int) -> None:
    headers = ["policy", "discounted\nkWh", "standard\nerror", "kWh an\nevent"]
    yardstick = ORACLE if ORACLE in results else INDEX
    best = results.get(yardstick)
    # A share of nothing, or of a loss, would mislead.
    starts = [
        start for start in sorted({0, events // 2}) if best and best.kwh_by_event[start:].sum() > 0
    ]
    headers += [f"share of {yardstick},\nevents {start + 1}–{events}" for start in starts]
    rows = []
    for name, earnings in results.items():
        figures = earnings.discounted_kwh, earnings.standard_error, earnings.kwh_by_event.mean()
        shares = [f"{earnings.share_of(best, start):.3f}" for start in starts if best]
        rows.append([name, *map(_figure, figures), *shares])
    terminal.print_table(title, headers, rows)


def _figure(kwh: float | None) -> str:
    if kwh is None:
        return "–"
    return f"{kwh:,.0f}" if abs(kwh) >= 100 else f"{kwh:.3g}"
