"""The monitor's process. It reads pickled items from its server, and answers in lines."""

import gc
import os
import pickle
import signal
import sys
import traceback
from contextlib import suppress

from threadpoolctl import threadpool_limits

from knav_server.monitor.report import write_report
from knav_server.monitor.state import State
from knav_server.system.priority import lower_priority


def _say(line: str) -> None:
    with suppress(OSError):  # the server may have been killed
        os.write(sys.stdout.fileno(), f"{line}\n".encode())


def _finish(state: State, scan: int) -> None:
    history, folder = state.close(scan)
    try:
        if folder:
            write_report(history, folder)
    except OSError as error:
        print(f"warning: no report.html could be written in {folder}: {error.strerror}", file=sys.stderr)
    except Exception:
        traceback.print_exc()
    _say(str(scan))


def main(port: int | None) -> None:
    # It ends with its input, once it has written what it was sent.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    threadpool_limits(1)
    gc.freeze()  # or the server would wait half a second for it to end
    state = State()
    if port is not None:
        from knav_server.monitor import web
    lower_priority()  # before the web server's thread starts
    if port is not None:
        try:
            port = web.start(state, port)
        except OSError as error:
            return _say(f"cannot serve the dashboard on 127.0.0.1:{port}: {os.strerror(error.errno or 0)}")
    _say(f"ready {port or 0}")
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            for scan, item in pickle.load(sys.stdin.buffer):
                if item is None:
                    _finish(state, scan)
                else:
                    state.take(scan, item)
    for scan in state.unfinished():
        _finish(state, scan)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else None)
