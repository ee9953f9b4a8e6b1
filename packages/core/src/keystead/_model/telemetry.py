"""Spans and metrics through opentelemetry-api, which is imported only once an SDK may be there."""

import os
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

from keystead._model.blocking import WouldBlock
from keystead._model.errors import Error, error_name

R = TypeVar("R")

TRACE_MODULE = "opentelemetry.trace"
_BUCKETS = (1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 0.01, 0.05, 0.25, 1, 5, 30)


def current_trace() -> dict[str, str] | None:
    """The W3C headers of the span that the caller is in, if it is in one."""
    from opentelemetry import trace

    if not trace.get_current_span().get_span_context().is_valid:
        return None
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    headers: dict[str, str] = {}
    TraceContextTextMapPropagator().inject(headers)
    return headers


class Telemetry:
    """Records requests once an SDK is set up, whether that was before this object or after."""

    def __init__(self) -> None:
        self.enabled = False
        self.look_for_sdk()

    def look_for_sdk(self) -> None:
        named = {"OTEL_PYTHON_TRACER_PROVIDER", "OTEL_PYTHON_METER_PROVIDER"} & os.environ.keys()
        imported = {TRACE_MODULE, "opentelemetry.metrics"} & sys.modules.keys()
        if self.enabled or not (named or imported):
            return
        from opentelemetry import metrics, trace
        from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

        providers = trace.get_tracer_provider(), metrics.get_meter_provider()
        if all(
            type(provider).__module__.startswith((TRACE_MODULE, "opentelemetry.metrics"))
            for provider in providers
        ):
            return  # the API's own stand-ins
        self._trace = trace
        self._extract = TraceContextTextMapPropagator().extract
        self._tracer = trace.get_tracer("keystead")
        self._duration = metrics.get_meter("keystead").create_histogram(
            "keystead.request.duration",
            "s",
            "Time in the mediator",
            explicit_bucket_boundaries_advisory=_BUCKETS,
        )
        self.enabled = True

    def measure(
        self,
        action: str,
        headers: dict[str, str] | None,
        run: Callable[[], R],
        describe: Callable[[], dict[str, str]],
    ) -> R:
        labels: dict[str, Any] = {"keystead.action": action}
        start = time.perf_counter()
        parent = self._extract(headers) if headers else None
        span = self._tracer.start_span(f"keystead.{action}", parent, self._trace.SpanKind.SERVER)
        restarted = False
        try:
            with self._trace.use_span(span, record_exception=False, set_status_on_exception=False):
                return run()
        except Error as error:
            labels["error.type"] = error_name(error)
            span.set_status(self._trace.StatusCode.ERROR)
            raise
        except WouldBlock:
            restarted = True  # a span that never ends is never exported
            raise
        finally:
            if not restarted:
                span.set_attributes(labels | describe())
                self._duration.record(time.perf_counter() - start, labels)
                span.end()
