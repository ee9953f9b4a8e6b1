"""The mediator as transports see it: the `Service` that gives each caller a `Channel`."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

from keystead._client.client import Client
from keystead._contracts.transport import Channel, Credentials
from keystead._kernel.mediator.authentication import Authenticator
from keystead._kernel.mediator.callers import Caller
from keystead._kernel.mediator.dispatch import Dispatcher
from keystead._kernel.mediator.health import Health
from keystead._kernel.mediator.refusals import UNKNOWN, Refusals
from keystead._kernel.mediator.session import Session
from keystead._model.blocking import leave_loop
from keystead._model.errors import Error, Unavailable
from keystead._model.telemetry import Telemetry
from keystead._requests.base import Request

R = TypeVar("R")


class Mediator:
    def __init__(
        self,
        dispatcher: Dispatcher,
        new_session: Callable[[Credentials, Caller], Session],
        *,
        authenticator: Authenticator,
        refusals: Refusals,
        health: Health,
        telemetry: Telemetry,
    ) -> None:
        self._dispatcher = dispatcher
        self._new_session = new_session
        self._authenticator = authenticator
        self._refusals = refusals
        self._health = health
        self._telemetry = telemetry

    def session(self, credentials: Credentials) -> Channel:
        self._health.require_open()
        name = UNKNOWN
        try:
            caller = self._authenticator.identify(credentials)
            name = caller.name
            session = self._new_session(credentials, caller)
        except Error as error:
            with contextlib.suppress(Unavailable):
                self._refusals.record(name, credentials, "authenticate", str(error))
            raise
        return _SessionChannel(session, self._dispatcher, self._telemetry)

    def client(self, credentials: Credentials) -> Client:
        return Client(lambda: self.session(credentials))

    def refuse(self, credentials: Credentials, action: str, reason: str) -> None:
        name = UNKNOWN
        with contextlib.suppress(Error):
            name = self._authenticator.identify(credentials).name
        with contextlib.suppress(Error):  # the request is refused either way
            self._refusals.record(name, credentials, action, reason)

    def not_ready(self) -> str | None:
        return self._health.problem()

    def revision(self) -> int:
        return self._dispatcher.revision()


class _SessionChannel:
    concurrent = True

    def __init__(self, session: Session, dispatcher: Dispatcher, telemetry: Telemetry) -> None:
        self._first = session
        self._idle = [session]
        self._answer = dispatcher.answer
        self._telemetry = telemetry

    def call(self, request: Request[R], trace: dict[str, str] | None = None) -> R:
        try:
            session = self._idle.pop()
        except IndexError:
            session = self._first.twin()
        try:
            if self._telemetry.enabled:
                return self._measure(session, request, trace)
            return self._answer(session, request)
        finally:
            self._idle.append(session)

    def close(self) -> None:
        leave_loop()
        self._first.close()

    def abandon(self) -> None:
        """The session belongs to the parent process, or ends with this one."""

    def _measure(self, session: Session, request: Request[R], trace: dict[str, str] | None) -> R:
        def describe() -> dict[str, str]:
            described = {"keystead.identity": session.caller.name}
            if key := session.key:
                described["keystead.key"] = key.view.resource
                described["keystead.algorithm"] = key.view.key.algorithm
            return described

        return self._telemetry.measure(
            request.action, trace, lambda: self._answer(session, request), describe
        )
