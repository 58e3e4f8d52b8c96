"""Writes a new program file, for real users or for a simulated fleet."""

from pathlib import Path

from crb.pipeline.atomic import atomic_write
from crb.pipeline.simulation import summer
from crb.pipeline.simulation.scenarios import SCENARIOS
from crb.producers.simulated import DEFAULT_SIMULATION, require_scenario
from crb.schemas.errors import InputError
from crb.schemas.program import Program, Simulation, load_program
from crb.schemas.program_template import program_text


def write_program(path: Path, scenario_name: str | None, users: int | None) -> Program:
    if path.exists():
        raise InputError(f"{path} exists already; remove it or choose another name")
    text = program_text(path.stem)
    if scenario_name or users:
        name = scenario_name or DEFAULT_SIMULATION.scenario
        require_scenario(name)
        if scenario := SCENARIOS.get(name):
            simulation = Simulation(scenario=name, users=users or DEFAULT_SIMULATION.users)
            text = program_text(
                path.stem, simulation, scenario.context_labels, scenario.state_labels
            )
        else:
            simulation = Simulation(scenario=name, users=users or summer.USERS)
            text = program_text(path.stem, simulation, edges_c=summer.BINS["temperature_c"])
    with atomic_write(path) as file:
        file.write(text.encode())
    return load_program(path)
