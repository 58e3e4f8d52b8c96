"""The drift alarm over a simulated run of the learner."""

import numpy as np

from crb.pipeline.learning.drift import measure_drift
from crb.pipeline.simulation.fleet import Fleet
from crb.pipeline.simulation.learner import LearningPolicy, default_program


def alarms(scenario, users, responses, seed):
    """Whether it is on after each event, given the fleet's response in each."""
    problem = scenario.draw(users, seed)
    fleet = Fleet(problem, scenario.noise_kwh, seed)
    policy = LearningPolicy(default_program(problem, seed), users, problem.cohorts)
    expected_kwh, on = [], []
    for fleet.response in responses:
        _, measured_kwh = fleet.step(policy.signal(fleet.context, fleet.states))
        policy.observe(measured_kwh)
        expected_kwh.append(policy.expected_kwh)
        evidence = policy.evidence()
        remembered = np.array(expected_kwh[-len(evidence.contexts) :])
        on.append(measure_drift(evidence, remembered, policy.program).alarm)
    return on
