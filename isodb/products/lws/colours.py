"""The colour of each LWS detector, the same in all plots."""

from matplotlib import colormaps

from isodb.schema.lws.instrument import DETECTORS

COLOURS = {name: colormaps["tab10"](number) for number, name in enumerate(DETECTORS)}
