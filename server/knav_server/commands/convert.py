"""`knav convert`: a recording as ISMRMRD HDF5."""

from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from knav.errors import InputError
from knav_server.formats.cues import Cue
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.hdf5 import Hdf5File
from knav_server.formats.mrd.image import RawImage
from knav_server.formats.mrd.stream import StreamFile
from knav_server.formats.mrd.waveform import RawWaveform
from knav_server.formats.mrd.writing import create_file
from knav_server.formats.raw import open_raw
from knav_server.system.progress import progress_bar

EXAMPLES = ("knav convert knav-results/SCAN/raw.mrd --out raw.h5",)


def command(
    file: Annotated[Path, Argument(metavar="FILE", help="An MRD stream, such as a recording.")],
    out: Annotated[Path, Option(metavar="FILE", help="The ISMRMRD HDF5 file to make.")],
) -> None:
    print(f"{to_hdf5(file, out)}; written to {out}")


def to_hdf5(path: Path, out: Path) -> str:
    """Write a stream's header, acquisitions, images and waveforms, and say how many."""
    counts: Counter[str] = Counter()
    with open_raw(path) as file:
        if not isinstance(file, StreamFile):
            raise InputError("is HDF5 already" if isinstance(file, Hdf5File) else "is not an MRD stream")
        with create_file(out, file.xml) as dataset, progress_bar("Converting", None) as advance:
            for message in file.messages():
                body = b"".join(file.reader.raw[1:])
                if isinstance(message, Acquisition):
                    dataset.append_acquisition(ismrmrd.Acquisition.from_bytes(body))
                    counts["acquisitions"] += 1
                elif isinstance(message, RawWaveform):
                    dataset.append_waveform(ismrmrd.Waveform.from_bytes(body))
                    counts["waveforms"] += 1
                elif isinstance(message, Cue):
                    counts["events and triggers left out (give events.tsv as clean.events_file)"] += 1
                elif isinstance(message, RawImage):
                    try:
                        dataset.append_image(
                            f"image_{message.head.image_series_index}", ismrmrd.Image.from_bytes(body)
                        )
                        counts["images"] += 1
                    except (ValueError, TypeError):
                        counts["images of another size than their series left out"] += 1
                advance()
    return ", ".join(f"{count} {what}" for what, count in counts.items()) or "no data"
