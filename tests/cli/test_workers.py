"""What a cluster's workers are given, on a cluster within this process."""

import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

from sosboost.engine.planning.plan import Job
from sosboost.engine.results.records import Record
from sosboost.engine.running import cluster
from sosboost.engine.tasks.work import Outcome, publishing
from sosboost.errors import UsageError

distributed = pytest.importorskip("distributed")

seen = []
go_on = threading.Event()


@pytest.fixture(scope="module")
def one_worker():
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    size = {"n_workers": 1, "threads_per_worker": 2}
    with distributed.LocalCluster(processes=False, **size, **loopback) as local:
        yield local


@pytest.fixture
def runner(one_worker, workspace):
    started = []

    def runner(work, names):
        jobs = [Job(name, name, b"", name, Path(name)) for name in names]
        started.append(cluster.ClusterRunner(work, jobs, 100, 1, one_worker.scheduler_address))
        return started[-1]

    seen.clear(), go_on.clear()
    yield runner
    go_on.set()
    for each in started:
        each.stop()


class Fake:
    def blank_record(self, job):
        return Record(job.label)


class Spreading(Fake):
    def __call__(self, job, *_):
        seen.append(1)
        list(cluster.over_the_workers(abs, range(3)))
        seen.append(-1)
        return Outcome(Record(job.label))


class Late(Fake):
    def __call__(self, job, *_):
        try:
            with publishing(job.output) as target:
                seen.append("writing")
                go_on.wait(20)
                target.write(b"late")
        finally:
            seen.append("ended")


def killing(work, job, *_):
    """The culprit takes down the file beside it too, until each runs alone."""
    seen.append(job.label)
    if job.label == "culprit" or (job.label == "beside" and seen.count("beside") <= 2):
        raise distributed.KilledWorker("task", SimpleNamespace(address="worker"), 3)
    return Outcome(Record(job.label))


def statuses(runner):
    return {one.record.input: one.record.status for _, one in runner.outcomes(lambda *_: None)}


def test_a_worker_has_no_more_files_open_than_threads(runner):
    assert set(statuses(runner(Spreading(), "abcde")).values()) == {"ok"}
    assert len(seen) == 10
    assert max(sum(seen[:end]) for end in range(len(seen))) <= 2


def test_a_file_whose_workers_died_is_tried_alone(runner, monkeypatch):
    monkeypatch.setattr(cluster, "_run_on_worker", killing)
    found = statuses(runner(Fake(), ["culprit", "beside", "other"]))
    assert found == {"culprit": "failed", "beside": "ok", "other": "ok"}
    assert (seen.count("beside"), seen.count("culprit")) == (3, 4)


def test_a_cancelled_job_publishes_nothing(runner, one_worker, wait_for, tree):
    def interrupt(_):
        if seen:
            raise KeyboardInterrupt

    late = runner(Late(), ["a.png"])
    with pytest.raises(KeyboardInterrupt):
        next(late.outcomes(interrupt))
    late.stop()
    [worker] = one_worker.workers.values()
    wait_for(lambda: [task.state for task in worker.state.executing] == ["cancelled"])
    go_on.set()
    wait_for(lambda: "ended" in seen)
    assert tree(".") == {}


def test_a_worker_with_another_version_is_refused(runner, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "99.0")
    with pytest.raises(UsageError, match=r"has sosboost 0\.\d.*; install 99\.0 on it"):
        runner(Fake(), "a")
