"""Ending the command at once on Ctrl-C or a request to terminate, whatever it is doing."""

import os
import signal
import socket
import sys
import threading
from contextlib import suppress

from memoe_ppl import files


def end_on_signals() -> None:
    """For the rest of the process.

    Python's own handlers wait for the main thread, and what they raise may be dropped. A thread
    that is woken through a socket needs neither.
    """
    numbers = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
    numbers = [number for number in numbers if signal.getsignal(number) is not signal.SIG_IGN]
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach(), warn_on_full_buffer=False)

    def watch() -> None:
        while (number := receiver.recv(1)[0]) not in numbers:
            pass
        with suppress(OSError, ValueError):
            files.abandon()
            print("\nmemoe: interrupted", file=sys.stderr, flush=True)
        os._exit(128 + number)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    for number in numbers:
        signal.signal(number, lambda *_: watcher.join())
