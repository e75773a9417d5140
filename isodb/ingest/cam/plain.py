"""ISOCAM files that are more than one table: cubes of frames, and the archive's CVF cubes."""

from typing import Any

import numpy as np
import pyarrow as pa
from astropy.io.fits import HDUList

from isodb.errors import InputError
from isodb.files import fits
from isodb.files.tables import from_arrow, parse_unit
from isodb.schema.cam.instrument import SIDE
from isodb.schema.cam.tables import CUBES
from isodb.schema.columns import DOUBLE, INT, Column
from isodb.store.tables import conform

_BLANK = -32768  # the cubes do not declare it


def frame_columns(hdus: HDUList) -> tuple[dict[str, np.ndarray], list[Any]]:
    """The plain input's images as `image` and `reset`, and the HDUs that are left."""
    if not any(map(fits.is_table, hdus)):
        raise InputError("has no table of the frames' times, settings and pointings")
    images = [hdu for hdu in hdus if hdu.size and not fits.is_table(hdu)]
    resets = [hdu for hdu in images if hdu.name == "RESET"][:1]
    frames = [hdu for hdu in images if hdu.name != "RESET"][:1]
    columns = {"reset": resets[0].data} if resets else {}
    for cube in (hdu.data for hdu in frames):
        if cube.shape[1:] == (2, SIDE, SIDE) and not resets:
            columns = {"image": cube[:, 1], "reset": cube[:, 0]}
        elif cube.shape[1:] == (SIDE, SIDE):
            columns = {"image": cube, **columns}
        else:
            shape = " x ".join(map(str, cube.shape[::-1]))
            raise InputError(f"its image is {shape}; frames are 32 x 32 x N, and pairs 32 x 32 x 2 x N")
    return columns, [hdu for hdu in hdus if not any(hdu is taken for taken in (*frames, *resets))]


def with_frames(table: pa.Table, frames: dict[str, np.ndarray]) -> pa.Table:
    """The table with a column for each cube of frames, of which each row gets one."""
    for name, cube in frames.items():
        if len(cube) != len(table):
            raise InputError(f"has {len(cube)} frames, but {len(table)} rows in its table")
        if name in table.column_names:
            raise InputError(f"has frames both as an image and in the column {name.upper()}")
        table = table.append_column(name, fits.to_arrow(cube))
    return table


def _grid_columns(wcs: Any, shape: tuple[int, ...]) -> dict[str, float]:
    from isodb.algorithms.projection import placement  # loads the compiler

    grid, is_mirrored = placement(wcs, shape[2], shape[1])
    if is_mirrored or not np.isclose(grid.aspect, 1, rtol=1e-3):
        raise InputError("its cube is not on square cells of a TAN projection, with east anticlockwise of north")
    return grid._replace(cell_height=None).columns()


def cube_tables(hdus: HDUList) -> dict[str, pa.Table]:
    """The projected cube, pixel by pixel, with the wavelengths of the table before it."""
    from isodb.algorithms.projection import j2000  # loads the compiler

    cube = next((hdu for hdu in hdus if not fits.is_table(hdu) and len(hdu.shape) == 3), None)
    records = next(filter(fits.is_table, hdus), None)
    if cube is None or records is None:
        raise InputError("a CVF cube needs its table of wavelengths and its projected cube; it may be truncated")
    table = fits.table_of(records)
    planes = from_arrow(table.select([name for name in ("wave", "flag") if name in table.column_names]))
    wavelength = np.array(planes.values(Column("wave", DOUBLE, "", "um")), np.float32)
    if len(wavelength) != len(cube.data):
        raise InputError(f"has {len(wavelength)} wavelengths for {len(cube.data)} planes")
    header = fits.keywords(cube.header)
    try:
        scale = parse_unit(str(header.get("BUNIT", ""))).to("MJy/sr")
    except ValueError:
        raise InputError(f"its cube is in {header.get('BUNIT', 'no unit')}, which does not convert to MJy/sr") from None
    if (wcs := fits.sky_axes(header)) is None:
        raise InputError("its cube has no axes of right ascension and declination")
    plane, y, x = np.indices(cube.data.shape).reshape(3, -1)
    ra, dec = j2000(wcs, x, y)
    values = cube.data.reshape(-1).astype(np.float32)
    columns = {
        "plane": plane,
        "wavelength": wavelength.astype(str).astype(float)[plane],  # 4.956, as it was meant, and not 4.95599985
        "segment": pa.array(planes.values(Column("flag", INT, "", optional=True)), pa.int32()).take(plane),
        "x": x,
        "y": y,
        "ra": ra,
        "dec": dec,
        "brightness": np.where(values == _BLANK, np.nan, values * np.float32(scale)),
        **{name: np.full(len(x), value) for name, value in _grid_columns(wcs, cube.shape).items()},
    }
    return {CUBES.name: conform(CUBES, columns)}
