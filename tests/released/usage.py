"""What a user does with knav: once with a release, to keep what it gives, and again in the tests."""

import http.client
import json
import os
import socket
import subprocess
from contextlib import closing, contextmanager
from types import SimpleNamespace

import zmq

from processes import Forked
from released import surface
from support import PATIENCE_S, knav, served

FOLDER = "/FOLDER"
"""Stands for the working folder where the kept files name others in full."""
RECORDED_NS = 10**18
"""The recording's modification time, by which a study knows it. Git keeps none."""
DIFFUSION_SCAN = (
    "--diffusion --preset diffusion --navigator none --coils 1 --repetitions 3 --no-pace --no-follow"
)
LOCALISER_SCAN = "--rehearse localiser.toml --coils 2 --snr 1000 --motion calm --no-pace --no-follow"
EVENTS = (
    {"kind": "event", "trial_type": "rest", "duration": 2, "time_s": 0},
    {"kind": "event", "trial_type": "tap", "duration": 1, "time_s": 8, "modulation": 0.5},
    {"kind": "trigger", "time_s": 0.1},
)
AFTER_THE_LOCALISER = ("activation localiser", "region localiser --name hand --voxels 6")


def run(folder, command):
    done = knav(*command.split(), cwd=folder)
    assert done.returncode == 0, f"knav {command}\n{done.stderr}"
    return done


def rename_folder(folder, old, new):
    for path in [*folder.rglob("*.json"), *folder.rglob("study.tsv")]:
        path.write_text(path.read_text(encoding="utf-8").replace(str(old), str(new)), encoding="utf-8")


def date_recording(folder):
    os.utime(folder / "live/raw.mrd", ns=(RECORDED_NS, RECORDED_NS))


def static_surface(names):
    """In a process of its own, as the command line sets up logging."""
    with Forked("-m", surface.__name__, *names, stdout=subprocess.PIPE) as process:
        text = process.stdout.read()
    assert process.returncode == 0
    return surface.from_text(text)


@contextmanager
def watched_server(folder, config="my.toml", out="knav-results"):
    """Serves and records. Gives its port, and the means to send events and read messages and dashboard."""
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(PATIENCE_S)
        udp = f"127.0.0.1:{listener.getsockname()[1]}"
        outlets = ("--out", out, "--record", "--events", "tcp://127.0.0.1:*", "--udp", udp, "--dashboard", 0)
        with served(folder, "--config", config, *outlets) as (server, port):
            dashboard = int(server.stdout.readline().strip("/\n").rpartition(":")[2])
            endpoint = server.stdout.readline().split()[-1]
            yield SimpleNamespace(
                port=port,
                send_events=lambda: _send_events(endpoint),
                messages=lambda: _messages(listener),
                get=lambda route: _get(dashboard, route),
            )


def scan_localiser(folder):
    """Scan with the scouted sequence, into folder/localiser. Gives the fields of the messages."""
    with watched_server(folder, "localiser.toml", "scratch") as server:
        server.send_events()
        run(folder, f"simulate {LOCALISER_SCAN} --connect 127.0.0.1:{server.port} --truth scratch/truth.tsv")
        messages = server.messages()
    next(folder.glob("scratch/scan-*")).rename(folder / "localiser")
    return messages


def _send_events(endpoint):
    """The server keeps them for its next scan."""
    with zmq.Context() as context, context.socket(zmq.REQ) as program:
        program.rcvtimeo, program.linger = 1000 * PATIENCE_S, 0
        program.connect(endpoint)
        for request in EVENTS:
            program.send_json(request)
            assert "error" not in program.recv_json()


def _messages(listener):
    """The fields of one scan's messages, by topic. A short scan fits in the socket's buffer."""
    facts, message = {}, {}
    while message.get("event") not in ("ended", "error"):
        message = json.loads(listener.recv(65536))
        facts |= {f"{message['topic']} {key}": "" for key in surface.json_keys(message)}
    return facts


def _get(port, route):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_S)) as connection:
        connection.request("GET", route)
        reply = connection.getresponse()
        return reply.status, reply.headers.get_content_type(), reply.read().decode()


def routes(server, names):
    """Each route's media type, and the top-level keys of those that give JSON."""
    facts = {}
    for name in names:
        status, media_type, body = server.get(name)
        if status == 200:
            facts[name] = media_type
            if media_type == "application/json":
                facts |= {f"{name} {key}": "" for key in json.loads(body)}
    return facts


def files(work, folder):
    return {path.relative_to(work).as_posix(): "" for path in sorted((work / folder).rglob("*.*"))}
