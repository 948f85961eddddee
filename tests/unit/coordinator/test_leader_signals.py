"""On a busy host, the leader's wait can run out while a signal is being handled."""

import subprocess
import sys

# In a process of its own, whose main thread gets the signal.
LEAD = """
import signal, threading, time
from unittest.mock import Mock
from flowq.coordinator.shell.loop import LeaderLoop

stop = threading.Event()

def slowly(*_):
    time.sleep(0.5)
    stop.set()

def handle(events, now, wall):
    core.wake_at = now + 0.3
    signal.setitimer(signal.ITIMER_REAL, 0 if stop.is_set() else 0.1)
    return []

signal.signal(signal.SIGALRM, slowly)
core = Mock(handle=handle, has_stopped=True)
LeaderLoop(core, Mock(seconds=600), Mock(), Mock(), Mock(), Mock(), stop).lead()
print("stopped")
"""


def test_a_leader_stops_although_its_signal_is_handled_late():
    assert subprocess.check_output([sys.executable, "-c", LEAD], text=True, timeout=60) == "stopped\n"
