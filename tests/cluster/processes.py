"""A real Dask scheduler and its workers, each a process of its own, all on loopback."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager

KEYS = {"data": "part*", "family": ["poisson", "nbi", "piga"], "exposure": "exposure", "dispersion": ["use"]}
KEYS |= {"mean": ["region", "use", "age"], "variables": {"age": {"spline": 3}}}


class ClusterProcesses:
    """A scheduler and its workers, which run in a directory of their own as they would on another machine.

    A process that is given a `path` imports packages from that folder first.
    """

    def __init__(self, folder, path=None):
        self.folder = folder
        self.all = []  # The scheduler comes first.
        self.scheduler_file = folder / "scheduler.json"
        self._start("scheduler", "--port", "0", path=path)

    @property
    def address(self):
        for _ in range(1200):
            try:
                return json.loads(self.scheduler_file.read_text())["address"]
            except (OSError, ValueError):
                time.sleep(0.1)
        raise TimeoutError

    def add_workers(self, count, *options, path=None):
        import distributed

        workers = [self._start("worker", "--nthreads", "1", "--no-nanny", *options, path=path) for _ in range(count)]
        with distributed.Client(self.address, timeout=120, set_as_default=False) as client:
            deadline = time.monotonic() + 120
            alive = {worker.pid for worker in self.all[1:] if worker.poll() is None}
            while len(client.nthreads()) != len(alive):
                assert time.monotonic() < deadline
                time.sleep(0.1)
        return workers

    def _start(self, *arguments, path):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *local, "--scheduler-file", self.scheduler_file]
        environment = os.environ | ({"PYTHONPATH": str(path)} if path else {})
        self.all.append(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL, env=environment))
        return self.all[-1]


@contextmanager
def running_cluster(folder, path=None):
    processes = ClusterProcesses(folder, path)
    try:
        yield processes
    finally:
        for process in processes.all:
            process.kill()
            process.wait()
