"""Measures a command together with all its processes. Run it on an idle Unix machine."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import psutil


def _cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def checkout_environment(checkout):
    """The variables by which Python takes popproj from another checkout, if one is given."""
    if checkout is None:
        return {}
    return {
        "PYTHONPATH": os.pathsep.join(
            map(str, [checkout.resolve(), checkout.resolve() / "plugins"])
        )
    }


def measured(command, environment=None):
    """Seconds, CPU seconds and peak gigabytes."""
    start, cpu, peak = time.perf_counter(), _cpu_seconds(), 0
    with tempfile.TemporaryFile() as log:
        process = psutil.Popen(command, env=environment, stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.2)
        log.seek(0)
        if b"NOT CONVERGED" in (output := log.read()) or process.returncode:
            sys.exit(output.decode())
    return time.perf_counter() - start, _cpu_seconds() - cpu, peak / 1e9
