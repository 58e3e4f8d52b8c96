import numpy as np
import pytest

from crb.pipeline.records.results import gain_over_control
from crb.pipeline.records.status import Status
from crb.pipeline.selection.choose import choose


@pytest.mark.parametrize("share_reported", [1.0, 0.3])
def test_the_gain_over_control_is_free_of_a_bias_that_selection_favours(share_reported):
    rng = np.random.default_rng(4)
    bias_kwh, errors = rng.exponential(2, 1000), []
    for _ in range(400):
        choice = choose(bias_kwh, 200, rng, control_share=0.1)
        status = np.full(1000, Status.OUTRANKED)
        status[choice.selected], status[choice.control] = Status.SELECTED, Status.CONTROL
        reduction_kwh = bias_kwh + 1.5 * (status == Status.SELECTED) + rng.normal(size=1000)
        reduction_kwh[(status == Status.OUTRANKED) & (rng.random(1000) > share_reported)] = np.nan
        gain_kwh, error_kwh = gain_over_control(status, reduction_kwh)
        errors.append((gain_kwh - 300) / error_kwh)
    assert abs(np.mean(errors)) < 0.2
    assert 0.85 < np.std(errors) < 1.15


def test_without_controls_or_without_the_passed_over_there_is_no_figure():
    status = np.array([Status.SELECTED, Status.OUTRANKED, Status.CONTROL, Status.CONTROL])
    assert gain_over_control(status, np.array([3.0, 1.0, 1.0, 1.0])) == (2, 0)
    assert gain_over_control(status, np.array([3.0, np.nan, 1.0, 1.0])) is None
    assert gain_over_control(status[:2], np.array([3.0, 1.0])) is None
