"""The methods of `Archive` that give one observation as a plot, a file or an object."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from isodb.archive.base import Base, padded_tdt
from isodb.caldb.library import Library
from isodb.files.sources import PathLike
from isodb.output.saving import draft_of, file_stem
from isodb.products import observations
from isodb.products.observations import Export, Wish

if TYPE_CHECKING:
    from astropy.nddata import CCDData
    from matplotlib.figure import Figure
    from specutils import Spectrum


class Products(Base):
    """The methods that give plots, files and the objects of other libraries."""

    def plot(
        self,
        tdt: str,
        output: PathLike | None = None,
        *,
        cal: str | None = None,
        raster: tuple[int, int] | None = None,
        view: str | None = None,
        instrument: str | None = None,
        detector: str | None = None,
        settings: Mapping[str, object] | None = None,
        overwrite: bool = False,
    ) -> "Figure":
        """An observation's result, or another `view` of it, saved to `output` if that is given.

        `raster` picks one (point, line), and `instrument` one of those that observed together.
        """
        from isodb.output.figures import save

        with self._read() as views:
            cal_set = Library(views.catalogue)[cal].name
            wish = Wish(padded_tdt(tdt), cal_set, (view,) if view else (), instrument, detector, raster, settings or {})
            figure = observations.plot(views, wish)
        if output is not None:
            save(figure, Path(output), overwrite)
        return figure

    def export(
        self,
        tdt: str,
        product: str | None = None,
        output: PathLike | None = None,
        *,
        cal: str | None = None,
        raster: tuple[int, int] | None = None,
        instrument: str | None = None,
        detector: str | None = None,
        settings: Mapping[str, object] | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Write an observation's result, or another `product`, as FITS; by default to <product><tdt>.fits."""
        found = self._export(tdt, cal, (product,) if product else (), instrument, detector, raster, settings)
        path = Path(output or f"{found.name}{padded_tdt(tdt)}.fits")
        found.write(path, overwrite)
        return path

    def exports(self, tdt: str, *, cal: str | None = None, instrument: str | None = None) -> list[str]:
        """The products that `export` has rows for, the default one first."""
        with self._read() as views:
            wish = Wish(padded_tdt(tdt), Library(views.catalogue)[cal].name, (), instrument, None, None, {})
            return observations.export_names(views, wish)

    def plot_target(
        self,
        name: str,
        output: PathLike | None = None,
        *,
        cal: str | None = None,
        view: str | None = None,
        settings: Mapping[str, object] | None = None,
        overwrite: bool = False,
    ) -> "Figure":
        """All spectra, fluxes and listed IRAS fluxes of an object as one spectral energy distribution.

        `name` may also be the file name of an ingested spectrum. Data under other names count if they lie within the
        setting `radius`, 60 arcsec. The `view` 'lines' shows the lines of ingested spectra.
        """
        from isodb.output.figures import save
        from isodb.products import targets

        with self._read() as views:
            figure = targets.plot(targets.find(views, name, Library(views.catalogue)[cal].name, settings or {}), view)
        if output is not None:
            save(figure, Path(output), overwrite)
        return figure

    def export_target(
        self,
        name: str,
        product: str | None = None,
        output: PathLike | None = None,
        *,
        cal: str | None = None,
        settings: Mapping[str, object] | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Write what `plot_target` draws, and the lines, as FITS; or one `product`: spectrum, lines or photometry."""
        from isodb.products import targets

        with self._read() as views:
            target = targets.find(views, name, Library(views.catalogue)[cal].name, settings or {})
            product, hdus = targets.export(target, product)
        path = Path(output or f"{file_stem(name)}-{product}.fits")
        with draft_of(path, overwrite) as draft:
            hdus.writeto(draft, checksum=True)
        return path

    def spectrum(
        self,
        tdt: str,
        *,
        cal: str | None = None,
        raster: tuple[int, int] | None = None,
        instrument: str | None = None,
        detector: str | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> "Spectrum":
        """The exported 'spectrum' as a specutils object, with its errors. Needs the extra `spectra`."""
        from isodb.output.objects import spectrum_of

        return spectrum_of(self._export(tdt, cal, ("spectrum",), instrument, detector, raster, settings).hdus)

    def image(
        self,
        tdt: str,
        *,
        cal: str | None = None,
        instrument: str | None = None,
        detector: str | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> "CCDData":
        """The exported 'map', or else 'cube', as an astropy image with its WCS, unit, errors and mask."""
        from isodb.output.objects import image_of

        return image_of(self._export(tdt, cal, ("map", "cube"), instrument, detector, None, settings).hdus)

    def _export(
        self,
        tdt: str,
        cal: str | None,
        names: tuple[str, ...],
        instrument: str | None,
        detector: str | None,
        raster: tuple[int, int] | None,
        settings: Mapping[str, object] | None,
    ) -> Export:
        with self._read() as views:
            cal_set = Library(views.catalogue)[cal].name
            wish = Wish(padded_tdt(tdt), cal_set, names, instrument, detector, raster, settings or {})
            return observations.export(views, wish)
