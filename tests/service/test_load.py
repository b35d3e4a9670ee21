"""Deadlines, cancellation, the queue, limits, dead workers and shutdown."""

import asyncio
import math
import os
import signal
import uuid
from contextlib import ExitStack, closing

import pytest

import flexclear
from flexclear.v1.clearing_pb2 import STATUS_OPTIMAL, STATUS_TIMED_OUT
from flexclear_server.service.jobs import cores, local_pool
from flexclear_server.service.jobs.deadlines import Deadline
from flexclear_server.service.jobs.job import Job, WorkerLostError
from tests.service.harness import (
    Pending,
    Server,
    environment,
    eventually,
    fails_with,
    is_gone,
    scripted,
    told,
)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """One worker, and tight limits."""
    flags = "--queue-size 2 --max-streams 2 --worker-memory-mib 300 --policy-cache-mib 1"
    with closing(Server(tmp_path_factory.mktemp("small"), *flags.split()).launch()) as server:
        yield server.ready()


@pytest.mark.parametrize("call_seconds", [0.05, 1, 10, 300])
def test_a_solve_ends_early_enough_for_its_answer_to_arrive(call_seconds):
    deadline = Deadline.start(0, call_seconds, 900)
    stop, latest = (at - deadline.received_at for at in (deadline.stop_at, deadline.latest_at))
    assert (
        0.499 * call_seconds
        < stop
        < latest
        < deadline.seconds_to_answer(1e9) + deadline.elapsed_seconds
        < call_seconds
    )
    assert deadline.seconds_to_give_up(has_answer=True) <= latest


@pytest.mark.parametrize(("asked", "granted"), [(0, 60), (5, 5), (1e9, 60), (float("nan"), 60)])
def test_the_servers_limit_caps_the_requests(asked, granted):
    deadline = Deadline.start(asked, None, 60)
    assert deadline.stop_at - deadline.received_at == pytest.approx(granted)


def test_the_calls_deadline_becomes_the_engines_limit(client):
    assert 500 < told(client.clear(scripted(), timeout_seconds=600))["limit_seconds"] < 590
    assert told(client.clear(scripted(), timeout_seconds=math.inf))["limit_seconds"] > 600


def test_time_in_the_queue_counts(small, gate):
    blocker = Pending(small.client, scripted(until=gate))
    blocker.worker()
    patient, hasty = scripted(), scripted()
    patient.options.time_limit_seconds, hasty.options.time_limit_seconds = 600, 0.2
    waiting = Pending(small.client, patient)
    waiting.reaches("waiting")
    late = small.client.clear(hasty)
    assert late.status == STATUS_TIMED_OUT and "waiting for a worker" in late.message
    gate.touch()
    assert told(waiting.result())["limit_seconds"] < 600 - late.solve_seconds
    assert waiting.result().solve_seconds > late.solve_seconds and blocker.result().periods


def test_an_engine_that_overruns_is_killed_and_the_call_still_answered(small, market, gate):
    good = small.client.clear(scripted(market))
    request = scripted(market, until=gate, deaf=True)
    request.options.time_limit_seconds = 3
    pending = Pending(small.client, request)
    worker = pending.worker()
    assert pending.result().status == STATUS_TIMED_OUT
    assert small.client.get_policy(market).clearing_id == good.id
    assert small.client.clear(scripted()).status == STATUS_OPTIMAL
    eventually(lambda: is_gone(worker))


def test_a_cancelled_worker_is_killed_if_it_works_on_and_spared_if_it_cannot_run(small, gate):
    with flexclear.Client(small.address) as leaver:
        worker = Pending(leaver, scripted(until=gate, deaf=True, busy=True)).worker()
    eventually(lambda: is_gone(worker))
    with flexclear.Client(small.address) as leaver:
        worker = Pending(leaver, scripted(until=gate)).worker()
        worker.suspend()
    eventually(lambda: small.metric("flexclear_running_solves") == 0)
    assert not is_gone(worker)
    worker.resume()


@pytest.mark.parametrize("deaf", [False, True])
def test_cancelling_frees_the_worker(small, market, gate, deaf):
    with flexclear.Client(small.address) as leaver:
        worker = Pending(leaver, scripted(market, until=gate, deaf=deaf)).worker()
    next_pid = told(small.client.clear(scripted()))["pid"]
    assert (next_pid == worker.pid) is not deaf
    assert not list(small.client.list_clearings(market_id=market))


def test_a_killed_worker_is_replaced_and_its_caller_told(small, market, gate):
    client, request = small.client, scripted(market, str(uuid.uuid4()), until=gate)
    before = client.clear(scripted(market))
    pending = Pending(client, request)
    pending.worker().kill()
    with fails_with("ABORTED", r"the worker died \(signal 9\)"):
        pending.result()
    assert client.get_policy(market).clearing_id == before.id
    gate.touch()
    assert client.clear(request).id == client.get_policy(market).clearing_id != before.id
    assert small.metric("flexclear_jobs_lost_total") == 1


def test_a_solve_past_the_memory_limit_is_stopped_and_frees_its_request_id(small, market, gate):
    with fails_with("RESOURCE_EXHAUSTED", "limit of 300 MiB"):
        small.client.clear(scripted(market, "north/10:05", use_mib=320, until=gate))
    assert small.client.clear(scripted(market, "north/10:05", mw=99)).status == STATUS_OPTIMAL


def test_a_worker_that_hangs_is_replaced(monkeypatch, gate):
    monkeypatch.setattr(local_pool, "SILENCE_SECONDS", 0.3)
    monkeypatch.setenv("PYTHONPATH", environment()["PYTHONPATH"])
    job = Job("c", "", scripted(until=gate).SerializeToString(), math.inf, None)

    async def hang():
        pool = local_pool.LocalPool(1, "tests.service.scripted_engine")
        await pool.start()
        try:
            await pool.run(job, lambda step: os.kill(int(step.stage.split()[-1]), signal.SIGSTOP))
        finally:
            await pool.close()

    with pytest.raises(WorkerLostError, match="it hung"):
        asyncio.run(hang())


@pytest.mark.parametrize(
    ("asked", "workers", "threads"), [(None, 1, 8), (None, 3, 2), (2, 2, 2), (8, 2, 4), (4, 16, 1)]
)
def test_workers_and_threads_fit_the_cores(monkeypatch, asked, workers, threads):
    monkeypatch.setattr(cores, "usable_cores", lambda: 8)
    assert cores.threads_per_solve(asked, workers) == threads


def test_the_engine_gets_the_threads(small):
    assert told(small.client.clear(scripted()))["threads"] == cores.usable_cores()
    assert small.workers()[0].environ()["OMP_NUM_THREADS"] == "1"


def test_an_idle_worker_that_dies_is_replaced(small):
    small.client.clear(scripted())
    (worker,) = small.workers()
    worker.kill()
    eventually(lambda: worker.pid in [e["worker_pid"] for e in small.events("worker replaced")])
    assert told(small.client.clear(scripted()))["pid"] != worker.pid


def test_the_queue_is_bounded_and_markets_go_ahead_of_studies(small, market, gate):
    client = small.client
    blocker = Pending(client, scripted(market, until=gate))
    blocker.worker()
    waiting = []
    for market_id in ("", "", market, market):
        waiting.append(Pending(client, scripted(market_id)))
        waiting[-1].reaches("waiting")
    for market_id in ("", market):
        with fails_with("RESOURCE_EXHAUSTED", "queue is full") as refused:
            client.clear(scripted(market_id))
        assert refused.value.retry_after_seconds > 0
    assert small.metric("flexclear_queued_studies") == small.metric("flexclear_queued_markets") == 2
    with pytest.raises(flexclear.InvalidInputError, match="max_mw"):
        client.clear(scripted(mw=float("nan")))
    gate.touch()
    ids = [each.result().id for each in waiting]

    def started():
        order = [each["clearing_id"] for each in small.events("solve started")]
        return set(ids) <= set(order) and [ids.index(each) for each in order if each in ids]

    assert eventually(started) == [2, 3, 0, 1]


def test_a_market_takes_a_long_studys_worker_and_the_study_runs_again(small, market, gate):
    study = Pending(small.client, scripted(until=gate))
    study.worker()
    assert small.client.clear(scripted(market)).status == STATUS_OPTIMAL
    study.worker(times=2)
    gate.touch()
    assert study.result().status == STATUS_OPTIMAL


def test_a_market_returns_to_the_worker_that_solved_it(client, market):
    markets = [f"{market}-{number}" for number in range(4)]
    homes = [told(client.clear(scripted(each)))["pid"] for each in markets]
    for each, home in [*zip(markets, homes, strict=True)][::-1]:
        client.clear(scripted())
        assert told(client.clear(scripted(each)))["pid"] == home


def test_streams_are_limited_and_given_back(small, market):
    client = small.client
    client.clear(scripted(market))
    with ExitStack() as stack:
        next(stack.enter_context(closing(client.watch_policy(market))))
        stack.enter_context(client.redispatch_stream(market)).query({"a": 1})
        with fails_with("RESOURCE_EXHAUSTED", "all 2 streams"):
            next(client.watch_policy(market))
    eventually(lambda: small.metric("flexclear_open_streams") == 0)


def test_the_policy_cache_is_bounded(small):
    request = scripted(units=50, vers=[f"V{ver}" for ver in range(50)])
    request.case.periods = 20
    study = small.client.clear(request)
    for period in range(20):
        policy = small.client.get_policy(clearing_id=study.id, period=period)
        assert policy.generator_mw[0] == 100 + period
    assert 0 < small.metric("flexclear_policy_cache_bytes") <= 2**20


def test_sigterm_finishes_running_solves_refuses_new_ones_and_exits(launch, market, gate):
    server = launch("--drain-seconds", 600).ready()
    client, workers = server.client, server.workers()
    client.clear(scripted(market))
    watcher = client.watch_policy(market)
    next(watcher)
    running = Pending(client, scripted(market, until=gate))
    running.worker()
    for process in (*workers, server.process):  # As a service manager signals them all.
        process.terminate()
    eventually(lambda: not client.is_healthy())
    with fails_with("UNAVAILABLE", "is stopping"):
        client.clear(scripted())
    gate.touch()
    assert running.result().id == next(watcher).clearing_id
    with fails_with("UNAVAILABLE"):
        next(watcher)
    assert server.process.wait(60) == 0 and all(map(is_gone, workers))
    assert all(line.startswith("{") for line in server.lines) and not server.events("call crashed")


def test_a_solve_that_outlasts_the_drain_is_given_up(launch, gate):
    server = launch("--drain-seconds", 0.1).ready()
    stuck = Pending(server.client, scripted(until=gate, deaf=True))
    worker = stuck.worker()
    server.process.send_signal(signal.SIGINT)
    with fails_with("UNAVAILABLE", "stopped before the solve"):
        stuck.result()
    assert server.process.wait(60) == 0 and is_gone(worker)
