"""From the archive's raw files to the plain read-out table, by calibration that the user supplies."""

from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms.arrays import changes
from isodb.algorithms.pht.readouts import chopper_steps
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.pht import HEADERS
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import keywords, stored
from isodb.pipeline.pht.layout import Layout, unknown
from isodb.pipeline.pht.records import raw_files
from isodb.schema.pht.instrument import ARRAYS, ITK_PER_SECOND, PHOTOMETERS, PIXELS
from isodb.schema.pht.tables import READOUTS

_FLAGS = ("destructive", "on_target", "on_position")
_FCS_BEYOND = 320.0  # arcsec: half way from the sky's edge to an FCS
_SAME_STEP = 5.0  # arcsec: a third of the finest sweep's step
_TEMPERATURE_ITKS = 2 * ITK_PER_SECOND
_UTK_PER_SECOND = 24
_POINTING = {"pointing_ra": "ra", "pointing_dec": "dec", "roll": "roll"}
_WORDS: dict[str, dict[str, Any]] = {
    "beam": {"open": "open", "dark": "dark"},
    "polariser": {"none": None},
    "raster": {"rows": False, "zigzag": True},
}


class _Decoder:
    """Collects all that is missing, so that the user is told of it at once."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.cal = Calibration(inputs)
        self.status = Layout(inputs, "psta")
        self.header = keywords(inputs, HEADERS)
        self.needs: list[str] = []

    def rows(self, kind: str, detector: str, **keys: object) -> pl.DataFrame | None:
        try:
            return self.cal.matching(kind, detector, **keys)
        except InputError as error:
            if "simulated" in str(error):
                raise
            self.needs.append(
                f"{kind} rows for " + ", ".join(f"{a} {b}" for a, b in {"detector": detector, **keys}.items())
            )
            return None

    def setting(self, item: str, measurement: int) -> int | None:
        self.needs += self.status.needs(item)
        return int(self.status[item][measurement - 1]) if item in self.status.items else None

    def meaning(self, item: str, detector: str, code: int | None) -> Any:
        if code is None:
            self.needs.append(f"pht_codes rows for detector {detector}, item {item}")
        if code is None or (rows := self.rows("pht_codes", detector, item=item, code=code)) is None:
            return None
        word = rows["meaning"][0].lower()
        words = _WORDS.get(item, {})
        try:
            return words[word] if word in words or item in ("beam", "raster") else float(word)
        except (KeyError, ValueError):
            raise InputError(f"calibration pht_codes says {word!r} for {item} {code}, which is no {item}") from None

    def settings(self, detector: str, measurement: int) -> dict[str, Any]:
        items = ("beam",) if detector == "S" else ("beam", "polariser", "clock", "data_reduction")
        found = {item: self.meaning(item, detector, self.setting(item, measurement)) for item in items}
        if detector in PHOTOMETERS:
            found["aperture"] = self.setting("wheel2", measurement)
        if detector != "S" and found["beam"] != "dark":
            wheel = self.setting("wheel2" if detector in ARRAYS else "wheel3", measurement)
            if wheel is not None and (rows := self.rows("pht_wheels", detector, wheel=wheel)) is not None:
                found["filter"] = rows["filter"][0]
        return found

    def conversion(self, detector: str, measurement: int) -> pl.DataFrame | None:
        if (rows := self.rows("pht_volts", detector)) is None:
            return None
        named = [name for name in ("offset_code", "gain_code") if rows[name].null_count() < len(rows)]
        rows = self.rows("pht_volts", detector, **{name: self.setting(name, measurement) for name in named})
        if rows is not None and len(rows) != PIXELS[detector]:
            self.needs.append(f"a pht_volts row for each of the {PIXELS[detector]} pixels of {detector}")
        return rows

    def pointing(self, itk: np.ndarray, place: pl.DataFrame) -> dict[str, Any]:
        """From IIPH, or else IRPH, if the user has said how to read it."""
        if self.inputs.has("raw_iiph") and "utk" in (file := Layout(self.inputs, "iiph")).items:
            if needs := file.needs(*_POINTING.values()):
                raise unknown(needs)
            if not {"TREFUTK", "TREFITK"} <= self.header.keys():
                raise InputError(f"{file.name} can be timed only by the keywords TREFUTK and TREFITK")
            times = self.header["TREFITK"] + (file["utk"] - self.header["TREFUTK"]) * ITK_PER_SECOND / _UTK_PER_SECOND
            angles = {name: np.unwrap(file[item], period=360) for name, item in _POINTING.items()}
            # Half a second passes between its records.
            seen = np.where((times[0] - ITK_PER_SECOND <= itk) & (itk <= times[-1] + ITK_PER_SECOND), 0, np.nan)
            found = {name: np.interp(itk, times, values) + seen for name, values in angles.items()}
            return found | {name: found[name] % 360 for name in ("pointing_ra", "roll")}
        if self.inputs.has("raw_irph") and (file := Layout(self.inputs, "irph")).items:
            if needs := file.needs(*place.columns, *_POINTING.values()):
                raise unknown(needs)
            items = {name: name for name in place.columns} | _POINTING
            points = pl.DataFrame({name: file[item] for name, item in items.items()})
            found_rows = place.join(
                points.unique(place.columns, keep="first"), on=place.columns, how="left", maintain_order="left"
            )
            return {name: found_rows[name] for name in _POINTING}
        return {}

    def zigzag(self, detector: str, place: pl.DataFrame) -> Any:
        if place.n_unique() == 1:
            return False
        if "ATTRORIE" not in self.header or "ATTRNPTS" not in self.header:
            raise InputError("a raster needs the keywords ATTRORIE and ATTRNPTS; ingest the observation's IRPH")
        return self.meaning("raster", detector, int(self.header["ATTRORIE"]))

    def readouts(self, file: Layout, records: pl.DataFrame) -> pl.DataFrame | None:
        """Of one measurement."""
        detector = records["detector"][0]
        number = records["measurement"][0]
        chosen = records["record"].to_numpy()
        self.needs += file.needs("readouts", *_FLAGS, "chopper", "raster_point", "raster_line")
        settings = self.settings(detector, number)
        volts = self.conversion(detector, number)
        chopper = self.rows("pht_chopper", detector)
        if file.needs("raster_point", "raster_line"):
            return None
        place = pl.DataFrame({name: file[name][chosen] for name in ("raster_point", "raster_line")})
        zigzag = self.zigzag(detector, place)
        if self.needs or volts is None or chopper is None:
            return None
        words = file.vectors("readouts")[chosen]
        channel, zero, factor = (volts.sort("pixel")[name].to_numpy() for name in ("channel", "zero", "factor"))
        if channel.max() > words.shape[1]:
            raise InputError(f"pht_volts names channel {channel.max()}, but {file.name} has {words.shape[1]}")
        flags = {name: file.flag(name)[chosen] for name in _FLAGS}
        throw = np.interp(file["chopper"][chosen], chopper["position"].to_numpy(), chopper["throw"].to_numpy())
        step, throw = chopper_steps(throw, flags["on_position"], _SAME_STEP)
        beam = np.select([throw > _FCS_BEYOND, throw < -_FCS_BEYOND], ["fcs1", "fcs2"], "sky")
        itk = records["itk"].to_numpy()
        point = pl.col("raster_point")
        line = pl.col("raster_line")
        rows = records.with_columns(
            *place,
            **flags,
            **self.pointing(itk, place),
            **{name: pl.lit(value) for name, value in settings.items() if name != "beam"},
            volts=pl.Series((words[:, channel - 1] - zero) * factor),
            beam=pl.lit("dark") if settings["beam"] == "dark" else pl.Series(beam),
            chopper_step=step,
            chopper_offset=throw,
            temperature=pl.when(pl.lit(changes(itk // _TEMPERATURE_ITKS))).then("temperature"),
        )
        lit = {
            name: pl.coalesce(pl.when(pl.col("beam") == f"fcs{n}").then(f"fcs{n}_{end}") for n in (1, 2))
            for name, end in (("fcs_power", "power"), ("emitter", "emitter"))
        }
        back = pl.lit(bool(zigzag)) & (line % 2 == 0)
        return rows.with_columns(
            **lit, raster_point=pl.when(back).then(self.header.get("ATTRNPTS", 0) + 1 - point).otherwise(point)
        )


def to_volts(inputs: Inputs) -> Outputs:
    """From `pht_records` and the raw files to `pht_readouts` in V, which has the plain input's columns."""
    decoder = _Decoder(inputs)
    files = {file.code.upper(): file for file in raw_files(inputs)}
    records = frame(inputs.table("pht_records")).filter("usable").drop_nulls("measurement")
    if records.is_empty():
        raise InputError("no usable record lies within the time of a measurement in PSTA")
    groups = records.sort("itk").partition_by("measurement", "product")
    parts = [decoder.readouts(files[own["product"][0]], own) for own in groups]
    if decoder.needs:
        raise unknown(decoder.needs)
    columns = stored(READOUTS, (part for part in parts if part is not None))
    return {READOUTS.name: columns | {"volts": columns["volts"].cast(pa.list_(pa.float64()))}}
