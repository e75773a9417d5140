"""Which calibration the steps will ask for, given how an observation's frames were taken."""

from collections.abc import Iterator

from isodb.engine.settings import SetSettings
from isodb.engine.step import Inputs, Wanted
from isodb.pipeline.cam import plain
from isodb.pipeline.cam.columns import calibration_if_any
from isodb.pipeline.cam.flats import uses_library
from isodb.pipeline.cam.optics import UNDISTORTED
from isodb.pipeline.cam.settings import FramesSettings, ImagesSettings


def foresee(inputs: Inputs, chosen: SetSettings) -> Iterator[Wanted]:
    """`inputs` are those of the step `cam_frames`."""
    frames = plain.read(inputs).frames
    images = chosen.of(ImagesSettings)
    if inputs.settings(FramesSettings).crosstalk and "SW" in frames["detector"]:
        yield Wanted("cam_crosstalk", {})
    setups = frames.filter(plain.ON_SKY).select("detector", "filter", "pfov", "polariser").unique(maintain_order=True)
    for detector, name, pfov, polariser in setups.rows():
        if calibration_if_any(inputs, "cam_dark_model", detector=detector).is_empty():
            yield Wanted("cam_dark", {"detector": detector})
        yield Wanted("cam_orientation", {"detector": detector})
        yield Wanted("cam_sensitivity", {"filter": name})
        if uses_library(images):
            yield Wanted("cam_detector_flat", {"detector": detector})
            yield Wanted("cam_optical_flat", {"detector": detector, "pfov": pfov})
        if images.distortion and pfov != UNDISTORTED:
            yield Wanted("cam_distortion", {"detector": detector, "pfov": pfov})
        if polariser is not None:
            yield Wanted("cam_polarisers", {})
