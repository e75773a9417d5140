"""SWS's calibration kinds."""

from isodb.schema.columns import DOUBLE, INT, TEXT, Column
from isodb.schema.kinds import Kind

KINDS = (
    Kind(
        "sws_bands",
        "SWS bands",
        (
            Column("band", TEXT, "Name, such as 3A"),
            Column("first_detector", INT, "First of its detectors"),
            Column("last_detector", INT, "Last of them"),
            Column("grating_order", INT, "Diffraction order"),
            Column("aperture", INT, "Entrance aperture, 1 to 3"),
            Column("nominal_start", DOUBLE, "Start of its range", "um"),
            Column("nominal_end", DOUBLE, "End of that range", "um"),
            Column("resolving_power", DOUBLE, "The highest that it reaches; it sets the bins, not the lines' widths"),
        ),
        ("band",),
        rules=("0 < nominal_start", "nominal_start < nominal_end", "resolving_power > 0"),
    ),
)
