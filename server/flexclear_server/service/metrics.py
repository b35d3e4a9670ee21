"""What Prometheus can ask of a server."""

from collections.abc import Callable, Iterable, Iterator

import grpc
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from flexclear.v1.clearing_pb2 import STATUS_FEASIBLE, STATUS_OPTIMAL, Clearing, Status
from flexclear_server.service.policies.in_force import now_us
from flexclear_server.service.policies.registry import Step


class Metrics:
    def __init__(self, policies_in_force: Callable[[], Iterable[Step]]) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.registry.register(_Policies(policies_in_force))
        self._solve_seconds = Histogram(
            "flexclear_solve_seconds",
            "From a received request to its checked result.",
            ["status"],
            buckets=(0.1, 0.3, 1, 3, 10, 30, 60, 120, 300, 900),
            registry=self.registry,
        )
        self._relative_gap = Histogram(
            "flexclear_relative_gap",
            "The proven gap of secure clearings.",
            buckets=(1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1),
            registry=self.registry,
        )
        self.query_seconds = Histogram(
            "flexclear_query_seconds",
            "From a parsed re-dispatch query to its answer.",
            buckets=(1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 1e-1, 1),
            registry=self.registry,
        )
        self.jobs_lost = Counter(
            "flexclear_jobs_lost", "Solves that ended with a dead worker.", registry=self.registry
        )
        self._failed_calls = Counter(
            "flexclear_failed_calls",
            "Calls that ended with an error.",
            ["method", "code"],
            registry=self.registry,
        )

    def call_failed(self, method: str, code: grpc.StatusCode) -> None:
        self._failed_calls.labels(method, code.name).inc()

    def cleared(self, summary: Clearing) -> None:
        self._solve_seconds.labels(Status.Name(summary.status)).observe(summary.solve_seconds)
        if summary.status in (STATUS_OPTIMAL, STATUS_FEASIBLE):
            self._relative_gap.observe(summary.relative_gap)

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        Gauge(f"flexclear_{name}", meaning, registry=self.registry).set_function(read)


class _Policies(Collector):
    def __init__(self, in_force: Callable[[], Iterable[Step]]) -> None:
        self._in_force = in_force

    def collect(self) -> Iterator[GaugeMetricFamily]:
        age, expired, secure = (
            GaugeMetricFamily(f"flexclear_policy_{name}", meaning, labels=["market"])
            for name, meaning in (
                ("age_seconds", "Since the request of the policy in force was received."),
                ("expired", "1 if the policy in force has expired, or is withdrawn or damaged."),
                ("secure", "0 if the policy in force is relaxed, withdrawn or damaged."),
            )
        )
        for _, slot, policy in self._in_force():
            if slot:
                labels, law = (
                    [slot.horizon.market_id],
                    None if slot.withdrawn else policy and policy.law,
                )
                age.add_metric(labels, (now_us() - slot.horizon.received_us) / 1e6)
                expired.add_metric(labels, law.expired if law else True)
                secure.add_metric(labels, law.secure if law else False)
        yield from (age, expired, secure)
