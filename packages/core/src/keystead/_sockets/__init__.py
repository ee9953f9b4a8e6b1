"""Listening sockets and the event loop, which transports build on."""
