"""Writes the tables of docs/accuracy.md: all of them, or those named. ISODB_TEST_DATA must name the reference data."""

import os
import sys
from pathlib import Path

import cam_accuracy
import lws_accuracy
import pht_accuracy
import product_accuracy
from page import fill

if __name__ == "__main__":
    if not os.environ.get("ISODB_TEST_DATA"):
        sys.exit(__doc__)
    fill(
        "accuracy.md",
        product_accuracy.TABLES | lws_accuracy.TABLES | pht_accuracy.TABLES | cam_accuracy.TABLES,
        Path(os.environ["ISODB_TEST_DATA"]),
    )
