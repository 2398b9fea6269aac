"""What the gadgets make of a stock scan, and how far its images are from the phantom's."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from knav import RoiResult, Volume
from knav.chain import Chain
from knav.images.results import SeriesVolume
from knav_server.config import parse_config
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.intake.readouts import Intake
from stock import OPPOSITE_MM, SPOT_MM
from support import notices, texts_into

RADIUS_MM = 11


class Outcome(NamedTuple):
    frames: list[RoiResult]
    volumes: list[SeriesVolume]
    said: str

    def values(self, name):
        values = np.array([frame.values[name] for frame in self.frames])
        return values[np.isfinite(values)]


def toml_of(stock, roi=""):
    places = {"spot": SPOT_MM, "opposite": OPPOSITE_MM}
    return f"[input]\nconjugate = false\n[images]\n[roi]\nmatrix = {stock.size}\n{roi}\n" + "".join(
        f"[[roi.regions]]\nname = '{name}'\nradius_mm = {RADIUS_MM}\n"
        f"center_mm = {stock.point_mm(at).tolist()}\n"
        for name, at in places.items()
    )


def processed(stock, items=None, toml=None):
    """As a scan does, but with the images made in this process."""
    config, header, said = parse_config(toml or toml_of(stock), Path()), parse_header(stock.xml()), []
    intake = Intake(header, config.input, {"imaging"}, texts_into(said), lines=True)
    chain = Chain([stage.gadget(config, header, said.append) for stage in config.stages()])
    results = list(chain.on_header(intake.header))
    for item in items or stock.acquisitions():
        given = Acquisition(item.getHead(), item.traj, item.data)
        for readout in intake.resolved(intake.interpret(given)):
            results += chain.on_readout(readout)
    results += [result for readout in intake.finish() for result in chain.on_readout(readout)]
    results += chain.on_close()
    of_kind = ([each for each in results if isinstance(each, kind)] for kind in (RoiResult, SeriesVolume))
    return Outcome(*of_kind, " | ".join([*said, notices(results)]))


def at_the_pixels_of(stock, volume, index=0):
    """The volume where its affine puts the pixels of the phantom's own image of a slice."""
    shape = np.array([stock.size, stock.rows])
    in_plane_mm = (np.moveaxis(np.indices(shape), 0, -1) - shape // 2) * stock.fov_mm / shape
    points_mm = stock.frame.apply(np.insert(in_plane_mm, 2, stock.height_mm(index), axis=2))
    at = Volume(volume.data, volume.layout.affine).indices(points_mm)
    assert np.abs(at - at.round()).max() < 1e-3
    return volume.data[tuple(np.moveaxis(at.round().astype(int), -1, 0))]


def image_error(stock, volume, index=0, repetition=0):
    found, true = at_the_pixels_of(stock, volume, index), stock.image(index, repetition)
    return np.linalg.norm(found * np.vdot(found, true) / np.vdot(found, found) - true) / np.linalg.norm(true)
