"""The floor server, but reading each acquisition with the stock `ismrmrd` reader. It computes nothing."""

from knav_sim.latency.floor import Take, serve_once
from knav_sim.mrd import ismrmrd


def stock_reader(take: Take) -> tuple[int, int, int]:
    acquisition = ismrmrd.Acquisition.deserialize_from(lambda count: bytes(take(count)))
    return acquisition.scan_counter, acquisition.flags, acquisition.idx.segment


if __name__ == "__main__":
    serve_once(stock_reader)
