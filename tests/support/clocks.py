"""This process's clocks, for stores that are opened in it."""

import time

from keystead._audit import writer  # noqa: F401  (now, or it would keep a shifted clock for good)
from keystead._storage import store_clock

DAY = 86_400


class Clocks:
    def __init__(self, monkeypatch):
        self.wall = self.up = 0.0
        self.boot = "first"
        now, uptime = time.time, store_clock._uptime
        monkeypatch.setattr(time, "time", lambda: now() + self.wall)
        monkeypatch.setattr(store_clock, "_uptime", lambda: uptime() + self.up)
        monkeypatch.setattr(store_clock, "_boot", lambda: self.boot)
        self._uptime = uptime

    def jump(self, days):
        """Somebody sets the clock."""
        self.wall += days * DAY

    def wait(self, days):
        """Time really passes."""
        self.wall += days * DAY
        self.up += days * DAY

    def reboot(self):
        self.boot += "+"
        self.up = -self._uptime()
