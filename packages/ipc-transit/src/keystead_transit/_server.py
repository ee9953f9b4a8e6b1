"""The transport: its listener, and TLS."""

import socket

from keystead import spi
from keystead_transit._conversation import HttpConversation
from keystead_transit._session import Session
from keystead_transit._settings import Settings
from keystead_transit._tls import Certificate


class TransitTransport(spi.LoopTransport):
    def __init__(self, settings: Settings, context: spi.PluginContext) -> None:
        super().__init__("transit", settings.max_connections)
        self._settings = settings
        self._certificate: Certificate | None = None

    def bind(self) -> spi.Listener:
        settings = self._settings
        if settings.certificate and settings.key:
            self._certificate = Certificate(settings.certificate, settings.key)
        listener = spi.Listener.tcp(*settings.address())
        listener.address = f"http{'s' if self._certificate else ''}://{listener.address}"
        return listener

    def converse(self, connection: spi.Connection, service: spi.Service) -> spi.Conversation:
        connection.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._certificate:
            connection.start_tls(self._certificate.context())
        session = Session(self._settings, connection, service, self.admit)
        return HttpConversation(self._settings, connection, session)
