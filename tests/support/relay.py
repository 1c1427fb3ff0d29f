"""A TCP relay on loopback that counts, slows or interrupts what passes through it."""

import itertools
import socket
import threading
import time
from contextlib import suppress


class Relay:
    """With several targets it is a round-robin load balancer.

    `rate` limits the upload in bytes a second. `trigger` is `(bytes, action)`: the action runs once, as soon as that
    much has been uploaded and before any more is. `pace(count)` is called before bytes pass in either direction.
    """

    def __init__(self, *targets, rate=None, trigger=None, pace=lambda count: None, listen=("127.0.0.1", 0)):
        self.uploaded = self.downloaded = 0
        self.rate, self.trigger, self._pace = rate, trigger, pace
        self._targets = itertools.cycle(targets)
        self._listener = socket.create_server(listen)
        self._sockets = {self._listener}
        self.address = "{}:{}".format(*self._listener.getsockname())
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._join, args=(self._listener.accept()[0],), daemon=True).start()

    def _join(self, client):
        host, port = next(self._targets).rsplit(":", 1)
        with suppress(OSError), client, socket.create_connection((host, int(port))) as server:
            for each in (client, server):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 17)  # so that a stall reaches the sender
            self._sockets |= {client, server}
            back = threading.Thread(target=self._pump, args=(server, client, False), daemon=True)
            back.start()
            self._pump(client, server, True)
            back.join()
            self._sockets -= {client, server}

    def _pump(self, source, sink, upward):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if upward:
                    self._meter(len(data))
                else:
                    self.downloaded += len(data)
                self._pace(len(data))
                sink.sendall(data)
        _shut(source, sink)

    def _meter(self, count):
        self.uploaded += count
        if self.trigger and self.uploaded >= self.trigger[0]:
            action, self.trigger = self.trigger[1], None
            action()
        if self.rate:
            time.sleep(count / self.rate)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _shut(*self._sockets)
        self._listener.close()


def _shut(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
