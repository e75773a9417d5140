"""Photocurrents of observations whose AOT is none of L01 to L04, such as those that were made for calibration."""

from copy import copy

from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.lws import groups
from isodb.pipeline.lws.columns import is_grating
from isodb.pipeline.lws.modes import STANDARD_AOTS


def summarise(inputs: Inputs) -> Outputs:
    """`groups.summarise` for any AOT. Grating scans of another are grouped as an L02's, which assumes least."""
    if inputs.facts["aot"] in STANDARD_AOTS:
        return groups.summarise(inputs)
    if not is_grating(inputs.table("lws_spd", ["mode"])).all():
        raise InputError(
            f"LSPD{inputs.tdt} is of {inputs.facts['aot'] or 'no AOT'}, not of L01 to L04, and is no plain scan of the "
            "grating: that rests, or LSPDFPOS has a Fabry-Perot's position; its photocurrents are in lws_spd"
        )
    as_lines = copy(inputs)
    as_lines.facts = inputs.facts | {"aot": "L02"}
    return groups.summarise(as_lines)
