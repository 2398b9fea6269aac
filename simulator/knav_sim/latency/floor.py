"""The floor: a server that only receives the same bytes and sends a canned answer.

It serves one scan, as `python -m knav_sim.latency.floor`. It knows the simulator's navigators.
"""

import socket
import struct
from collections.abc import Callable

# Take reads a count of bytes; a reader takes one acquisition, and gives its counter, flags and segment.
Take = Callable[[int], memoryview]
Reader = Callable[[Take], tuple[int, int, int]]
_NOISE, _SCOUT, _NAVIGATOR = 1 << 18, 1 << 19, 1 << 22
"""MRD's flags 19, 20 and 23. The floor imports no library, so that nothing but the socket is timed."""


def bare_reader(take: Take) -> tuple[int, int, int]:
    """Receive one acquisition, and return its counter, flags and segment."""
    flags, counter, samples, coils, dimensions, segment = struct.unpack_from(
        "<2xQ4xI16xH2xH136xH80xH", take(340)
    )
    take(samples * (4 * dimensions + 8 * coils))
    return counter, flags, segment


def serve_once(reader: Reader = bare_reader) -> None:
    """Print a loopback address, and answer one scan there."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        print(f"listening on 127.0.0.1:{listener.getsockname()[1]}", flush=True)
        connection, _ = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    buffer = memoryview(bytearray(1 << 23))
    answer = bytearray(2 + 198 + 8 + 64)
    struct.pack_into("<HHH12x3H12xH", answer, 0, 1022, 1, 5, 4, 4, 1, 1)

    def take(count: int) -> memoryview:
        done = 0
        while done < count:
            if not (received := connection.recv_into(buffer[done:count])):
                raise SystemExit
            done += received
        return buffer[:count]

    last_segment = 1
    with connection:
        while (number := int.from_bytes(take(2), "little")) != 4:
            if number == 1008:
                counter, flags, segment = reader(take)
                # The navigator after a scout is in one part, and any other in two.
                last_segment *= not flags & _SCOUT
                if segment == last_segment if flags & _NAVIGATOR else not flags & (_NOISE | _SCOUT):
                    struct.pack_into("<i", answer, 2 + 130, counter)
                    connection.sendall(answer)
            elif number == 1:
                take(1024)
            else:
                take(int.from_bytes(take(24)[16:] if number == 6 else take(4), "little"))
        connection.sendall(b"\4\0")


if __name__ == "__main__":
    serve_once()
