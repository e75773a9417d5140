"""What every table of sky maps has, whichever instrument made it. A row is a cell."""

from isodb.schema.columns import DOUBLE, INT, REAL, Column

CELL = (
    Column("x", INT, "Column of the map, from 0"),
    Column("y", INT, "Row of the map, from 0"),
    Column("ra", DOUBLE, "Right ascension of the cell's centre, J2000", "deg"),
    Column("dec", DOUBLE, "Its declination", "deg"),
)

BRIGHTNESS = (
    Column("brightness", REAL, "Surface brightness", "MJy/sr"),
    Column("brightness_err", REAL, "Its statistical error", "MJy/sr"),
)

# The same in all rows of one map, and in the order of `algorithms.projection.Grid`.
GRID = (
    Column("grid_ra", DOUBLE, "Right ascension of the map's centre, which is the tangent point", "deg"),
    Column("grid_dec", DOUBLE, "Its declination", "deg"),
    Column("grid_cell", DOUBLE, "Side of a cell", "arcsec"),
    Column("grid_angle", DOUBLE, "Position angle of the y axis, east of north", "deg"),
    Column("grid_width", INT, "Columns of the map"),
    Column("grid_height", INT, "Rows of the map"),
)
CELL_HEIGHT = "grid_cell_y"  # a further column, in the tables whose maps may have cells that are not square
