"""The drift alarm over a simulated run of the learner."""

from crb.pipeline.simulation.markov_world import MarkovWorld, default_program
from tests.support.seasons import learners_record


def alarms(scenario, users, responses, seed):
    """Whether it is on after each event, given the fleet's response in each."""
    problem = scenario.draw(users, seed)
    program = default_program(problem, seed)
    world = MarkovWorld(problem, scenario.noise_kwh, seed, program)
    return (learners_record(world, program, len(responses), responses).alarms > 0).tolist()
