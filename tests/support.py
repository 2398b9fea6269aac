"""Objects with closed-form k-space, and an MRD client made of the stock library alone."""

import csv
import io
import logging
import socket
import subprocess
import sys
import time
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import spherical_jn

from knav import Encoding, Header, Pose, PoseResult, Readout, RoiResult
from knav.geometry import angle_between
from knav.roi import RoiGadget
from knav_server.commands import main
from knav_sim.mrd import ismrmrd
from knav_sim.trajectories import hemispheres, spiral

ROOT = Path(__file__).parents[1]
STILL = Pose()
PATIENCE_S = 600
"""The limit of every wait. It ends a test that hangs, and is no measure of speed."""


def pose(degrees=(0, 0, 0), mm=(0, 0, 0)):
    return Pose(Rotation.from_rotvec(degrees, degrees=True).as_matrix(), np.array(mm, float))


OBLIQUE = pose((20, -35, 10), (8, -12, 15))


def miss(found, true):
    """Degrees and mm between two poses."""
    return (
        np.degrees(angle_between(found.rotation, true.rotation)),
        np.linalg.norm(found.translation_mm - true.translation_mm),
    )


def ball(k, centre, radius):
    x = 2 * np.pi * np.linalg.norm(k, axis=1) * radius + 1e-9
    return 4 * np.pi * radius**3 * spherical_jn(1, x) / x * np.exp(-2j * np.pi * k @ centre)


def slab_and_sphere(k):
    """Yen's object; k in cycles/mm."""
    sides = np.array([110.0, 64.0, 30.0])
    slab = np.prod(sides * np.sinc(k * sides), axis=1) * np.exp(-2j * np.pi * k @ [-6, 4, -10])
    return slab + ball(k, np.array([24.0, 17.0, 31.0]), 25)


def blobs(k):
    random = np.random.default_rng(5)
    return sum(ball(k, random.uniform(-50, 50, 3), random.uniform(8, 30)) for _ in range(12))


def signal(shape, k_per_m, head=STILL, frame=STILL):
    """The contract's signal model for one uniform coil, (1, samples)."""
    k = k_per_m @ frame.rotation.T[: k_per_m.shape[1]] / 1000
    ramp = np.exp(-2j * np.pi * k @ (head.translation_mm - frame.translation_mm))
    return (shape(k @ head.rotation) * ramp)[None].astype(np.complex64)


def navigator(head=STILL, frame=OBLIQUE, parts=None, shape=blobs, **fields):
    return [
        Readout(
            role="navigator",
            data=signal(shape, k, head, frame),
            k_per_m=k,
            frame=frame,
            dwell_s=8e-6,
            segment=segment,
            **fields,
        )
        for segment, k in enumerate(parts or hemispheres(30, 700))
    ]


def run(gadget, readouts, **encoding):
    """Every result of a gadget on a stream."""
    results = list(gadget.on_header(Header(encodings=(Encoding(**encoding),))))
    for readout in readouts:
        results += gadget.on_readout(readout)
    return results + list(gadget.on_close())


class Told(RoiGadget):
    """Takes poses from the stream itself."""

    def on_readout(self, item):
        return self.on_result(item) if isinstance(item, PoseResult) else super().on_readout(item)


def told(head, status="ok", time_s=0.0, hz=0.0):
    return PoseResult(scan_counter=0, time_s=time_s, status=status, pose=head, offset_hz=hz)


def answers(results):
    return [result for result in results if isinstance(result, PoseResult | RoiResult)]


def notices(results):
    return " | ".join(result.text for result in results if hasattr(result, "text"))


def header_xml(fov=(240, 240, 10), matrix=(24, 24, 1), segments=2, interleaves=1, slices=1):
    def triple(values):
        return "".join(f"<{axis}>{value}</{axis}>" for axis, value in zip("xyz", values, strict=True))

    size = f"<matrixSize>{triple(matrix)}</matrixSize><fieldOfView_mm>{triple(fov)}</fieldOfView_mm>"
    limits = "".join(
        f"<{name}><minimum>0</minimum><maximum>{count - 1}</maximum><center>0</center></{name}>"
        for name, count in (("kspace_encoding_step_1", interleaves), ("slice", slices), ("segment", segments))
    )
    return (
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><experimentalConditions>'
        "<H1resonanceFrequency_Hz>127000000</H1resonanceFrequency_Hz></experimentalConditions><encoding>"
        f"<encodedSpace>{size}</encodedSpace><reconSpace>{size}</reconSpace>"
        f"<encodingLimits>{limits}</encodingLimits><trajectory>other</trajectory></encoding></ismrmrdHeader>"
    )


def acquisition(data, trajectory=None, frame=None, flags=(), idx=None, **fields):
    trajectory = None if trajectory is None else np.asarray(trajectory, np.float32)
    made = ismrmrd.Acquisition.from_array(np.asarray(data, np.complex64), trajectory, **fields)
    if frame is not None:
        for column, name in enumerate(("read_dir", "phase_dir", "slice_dir", "position")):
            getattr(made, name)[:] = frame.matrix[:3, column].tolist()
    for flag in flags:
        made.set_flag(flag)
    for name, value in (idx or {}).items():
        setattr(made.idx, name, value)
    return made


def scan(heads, frame=OBLIQUE):
    """Two navigator parts and a spiral per head pose, with scan counters from 1 and TR 60 ms."""
    made = []
    for repetition, head in enumerate(heads):
        for segment, k in enumerate([*hemispheres(30, 700), spiral(samples=1200)]):
            flags, segment = ((23,), segment) if k.shape[1] == 3 else ((), 0)
            made.append(
                acquisition(
                    signal(blobs, k, head, frame),
                    k,
                    frame,
                    flags,
                    {"segment": segment, "repetition": repetition},
                    scan_counter=len(made) + 1,
                    acquisition_time_stamp=1000 + 8 * len(made),
                    sample_time_us=8,
                )
            )
    return made


def write_raw(path, xml, acquisitions, group="dataset"):
    with ismrmrd.Dataset(str(path), group) as dataset:
        dataset.write_xml_header(xml)
        for item in acquisitions:
            dataset.append_acquisition(item)
    return path


def message(number, text):
    return number.to_bytes(2, "little") + len(text.encode()).to_bytes(4, "little") + text.encode()


def stream(xml, acquisitions, name="default.xml"):
    """The bytes of a whole scan, with its close."""
    body = b"".join((1008).to_bytes(2, "little") + item.to_bytes() for item in acquisitions)
    return b"\1\0" + name.encode().ljust(1024, b"\0") + message(3, xml) + body + b"\4\0"


def exchange_bytes(port, sent):
    with (
        socket.create_connection(("127.0.0.1", port), PATIENCE_S) as connection,
        connection.makefile("rb") as back,
    ):
        connection.sendall(sent)
        connection.shutdown(socket.SHUT_WR)
        return back.read()


def decoded(raw):
    """The images and texts before the close."""
    return list(ismrmrd.ProtocolDeserializer(io.BytesIO(raw)).deserialize())


def exchange(port, sent):
    return decoded(exchange_bytes(port, sent))


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


@contextmanager
def served(folder, *arguments, setup=None, **options):
    """`knav serve` as a process, after any `setup` code: gives it and its port. It logs to folder/log."""
    entry = "import runpy; runpy.run_module('knav_server', run_name='__main__')"
    start = ["-c", f"{setup}\n{entry}"] if setup else ["-m", "knav_server"]
    command = [sys.executable, *start, "serve", "--port", "0", *map(str, arguments)]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(
            command, cwd=folder, stdout=subprocess.PIPE, stderr=log, text=True, **options
        ) as server,
    ):
        try:
            yield server, int(server.stdout.readline().rpartition(":")[2])
        finally:
            server.terminate()


def table(path):
    with Path(path).open(encoding="utf-8") as file:
        columns = zip(*csv.reader(file, delimiter="\t"), strict=True)
        return {
            name: np.array(cells)
            if name == "status"
            else np.array([c.replace("n/a", "nan") for c in cells], float)
            for name, *cells in columns
        }


def poses_of(rows, prefix=""):
    shifts, turns = ([rows[f"{prefix}{kind}_{axis}"] for axis in "xyz"] for kind in ("trans", "rot"))
    return [pose(np.degrees(r), t) for r, t in zip(np.transpose(turns), np.transpose(shifts), strict=True)]


def knav(*arguments, **options):
    command = [sys.executable, "-m", "knav_server", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, check=False, **options)


def knav_here(*arguments, cwd="."):
    """Run a command in this process, and give its status and output as `subprocess.run` would."""
    words, out, errors, status = ["knav", *map(str, arguments)], io.StringIO(), io.StringIO(), 0
    log = logging.getLogger("knav")
    handlers, propagates, level = log.handlers, log.propagate, log.level
    try:
        with chdir(cwd), mock.patch.object(sys, "argv", words), redirect_stdout(out), redirect_stderr(errors):
            main()
    except SystemExit as ended:
        status = ended.code or 0
    finally:
        log.handlers, log.propagate = handlers, propagates
        log.setLevel(level)
    return subprocess.CompletedProcess(words, status, out.getvalue(), errors.getvalue())


def doc_block(page, marker):
    """The fenced block of a documentation page that holds the marker."""
    blocks = (ROOT / page).read_text(encoding="utf-8").split("```")[1::2]
    (block,) = [block for block in blocks if marker in block]
    return block.partition("\n")[2]
