"""The TCP server: a thread per connection, so that a silent client keeps no other waiting."""

import logging
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from knav.errors import InputError
from knav_server.config import Config
from knav_server.mrd.wire import CLOSE, Wire, text_message
from knav_server.outlets.publisher import Publisher
from knav_server.outlets.tables import make_folder
from knav_server.runtime import prepare, tidy
from knav_server.session import Session

log = logging.getLogger("knav")


class Server:
    """Bound and warm once made."""

    def __init__(self, host: str, port: int, config: Config, out: Path, publish: str | None) -> None:
        self._config, self._out = config, out
        self._stopping = False
        self._connections: dict[threading.Thread, socket.socket] = {}
        make_folder(out)
        if not os.access(out, os.W_OK):
            raise InputError(f"{out}: is not writable")
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self._listener = socket.create_server((host, port), family=family)
        except OSError as error:
            raise InputError(f"cannot listen on {host}:{port}: {error.strerror}") from None
        self.port: int = self._listener.getsockname()[1]
        try:
            self.publisher = Publisher(publish) if publish else None
        except InputError:
            self._listener.close()
            raise
        prepare()

    def serve(self) -> None:
        """Serve until `stop`; then end the scans that are still running."""
        self._listener.settimeout(0.2)
        with self._listener:
            while not self._stopping:
                try:
                    connection, _ = self._listener.accept()
                except TimeoutError:
                    continue
                except OSError as error:
                    log.info("error: cannot accept a connection: %s", error)
                    time.sleep(0.2)
                    continue
                thread = threading.Thread(target=self._handle, args=(connection,), daemon=True)
                self._connections = {t: c for t, c in self._connections.items() if t.is_alive()}
                self._connections[thread] = connection
                thread.start()
        for connection in self._connections.values():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RD)
        for thread in self._connections:
            thread.join(5)
        if self.publisher:
            self.publisher.shut_down()

    def stop(self) -> None:
        """Safe from a signal handler or another thread."""
        self._stopping = True

    def _handle(self, connection: socket.socket) -> None:
        with connection, suppress(OSError):
            wire = Wire(connection)
            session = Session(wire, self._config, self._out, self.publisher)
            session.run(wire, lambda text: text_message(f"ERROR knav: {text}"))
            connection.sendall(CLOSE)
        tidy()
