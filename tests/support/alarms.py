"""The drift alarm over a simulated run of the learner."""

from crb.pipeline.learning.drift import measure_drift
from crb.pipeline.simulation.fleet import Fleet
from crb.pipeline.simulation.learner import LearningPolicy, default_program


def alarms(scenario, users, responses, seed):
    """Whether it is on after each event, given the fleet's response in each."""
    problem = scenario.draw(users, seed)
    fleet = Fleet(problem, scenario.noise_kwh, seed)
    policy = LearningPolicy(default_program(problem, seed), users, problem.cohorts)
    engine, on = policy.loop.engine, []
    for fleet.response in responses:
        _, measured_kwh = fleet.step(policy.signal(fleet.context, fleet.states))
        policy.observe(measured_kwh)
        epoch = engine.epoch()
        on.append(measure_drift(epoch.evidence, epoch.expected_kwh, engine.program).alarm)
    return on
