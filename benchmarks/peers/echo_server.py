"""The echo's process: `python echo_server.py ADDRESS STYLE`. It needs only the standard library."""

import os
import select
import socket
import sys
import threading
import time

_POLL_SECONDS = 0.001
_DONTWAIT = int(socket.MSG_DONTWAIT)


def poll(connection):
    """The next message. It is tried for a while before the thread sleeps."""
    until = time.perf_counter() + _POLL_SECONDS
    while time.perf_counter() < until:
        os.sched_yield()  # the peer may be waiting for this very core
        try:
            return connection.recv(4096, _DONTWAIT)
        except BlockingIOError:
            pass
    return connection.recv(4096)


def _sleeping(connection):
    while data := connection.recv(4096):
        connection.sendall(data)


def _polling(connection):
    while data := poll(connection):
        connection.sendall(data)


def _thread_each(listener, serve):
    while True:
        threading.Thread(target=serve, args=listener.accept()[:1], daemon=True).start()


def _one_loop(listener):
    epoll, connections = select.epoll(), {}
    epoll.register(listener, select.EPOLLIN)
    while True:
        for descriptor, _ in epoll.poll():
            connection = connections.get(descriptor)
            if connection is None:
                connection, _ = listener.accept()
                connections[connection.fileno()] = connection
                epoll.register(connection, select.EPOLLIN)
                continue
            try:
                if data := connection.recv(4096):
                    connection.sendall(data)
                    continue
            except ConnectionError:
                pass
            connections.pop(descriptor).close()


if __name__ == "__main__":
    _, address, style = sys.argv
    listener = socket.create_server(address, family=socket.AF_UNIX, backlog=1024)
    if style == "epoll":
        _one_loop(listener)
    _thread_each(listener, {"threads": _sleeping, "polling": _polling}[style])
