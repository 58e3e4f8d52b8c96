"""The time and memory of a call, or of other processes. The latter on Linux only."""

import time
from pathlib import Path

import psutil

QUIET_CPU_SHARE = 0.12


def timed(work, repeats=3):
    """The quickest run's wall seconds and CPU seconds, and the last run's result."""
    runs = []
    for _ in range(repeats):
        result = None
        wall, cpu = time.perf_counter(), time.process_time()
        result = work()
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    return *min(runs), result


def peak_gib(process):
    """0 once it has ended."""
    _, _, rest = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")
    return int(rest.split()[0]) / 2**20 if rest else 0.0


def cpu_s(*processes):
    return sum(sum(psutil.Process(each.pid).cpu_times()[:2]) for each in processes)


def pause(seconds, *processes):
    time.sleep(seconds)
    for each in processes:
        assert each.poll() is None, f"this has ended: {each.args}"


def await_quiet(*processes, seconds=1.0):
    while True:
        before_s = cpu_s(*processes)
        pause(seconds, *processes)
        if cpu_s(*processes) - before_s < QUIET_CPU_SHARE * seconds:
            return
