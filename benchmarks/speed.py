"""Writes the tables of docs/performance.md: all of them, or those named. Run it on an idle machine."""

import cam_speed
import kernel
import lws_speed
import pht_speed
from page import fill

if __name__ == "__main__":
    fill(
        "performance.md",
        {"kernel": kernel.compare, **lws_speed.TABLES, "pht": pht_speed.compare, "cam": cam_speed.compare},
    )
