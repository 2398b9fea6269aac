"""A scan's panels of images, as HTML."""

from weakref import WeakKeyDictionary

from knav_server.monitor.drawing import gallery
from knav_server.monitor.history import History
from knav_server.monitor.preview import Shown, preview

_SIDES = "Letters mark the patient's sides."
_DRAWN: WeakKeyDictionary[object, str] = WeakKeyDictionary()


def pictures(history: History) -> list[str]:
    panels = []
    if history.overviews:
        figures = "".join(_drawn(shown) for _, shown in sorted(history.overviews.items()))
        count = " and ".join(str(shown.frames) for _, shown in sorted(history.overviews.items()))
        caption = (
            f"The mean of {count} frames, in the planes of their own grid, with any ROIs outlined. {_SIDES}"
        )
        panels.append(gallery("Images and regions", figures, caption))
    elif history.views:
        figures = "".join(_drawn(shown) for _, shown in sorted(history.views.items()))
        caption = f"One frame, gridded without corrections, with the ROIs as they were placed on it. {_SIDES}"
        panels.append(gallery("Images and regions", figures, caption))
    if anatomy := history.anatomy:
        caption = (
            f"The anatomical image as it was aligned to {anatomy.aligned_to}, with a match of "
            f"{anatomy.match:.2f}, and any ROIs outlined. {_SIDES}"
        )
        doubt = ": the match is doubtful" * anatomy.is_doubtful
        panels.append(gallery(f"Regions on the anatomy{doubt}", _drawn(anatomy), caption))
    if maps := history.diffusion:
        caption = (
            "The ODFs' main direction, weighted by their generalised fractional anisotropy (GFA): red is "
            f"left-right, green anterior-posterior and blue superior-inferior. Air is masked. {_SIDES}"
        )
        panels.append(gallery(f"Diffusion maps from {maps.volumes} volumes", _drawn(maps), caption))
    return panels


def _drawn(shown: Shown) -> str:
    """Draw a picture once, when it is first asked for."""
    if shown not in _DRAWN:
        _DRAWN[shown] = preview(shown)
    return _DRAWN[shown]
