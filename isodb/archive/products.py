"""The methods of `Archive` that give one observation as a plot, a file or an object."""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from isodb.caldb.library import Library
from isodb.files.sources import PathLike
from isodb.output.saving import draft_of
from isodb.queries import running

if TYPE_CHECKING:
    from astropy.io.fits import HDUList
    from astropy.nddata import CCDData
    from matplotlib.figure import Figure
    from specutils import Spectrum


from isodb.archive.base import Base, padded_tdt


class Products(Base):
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
    ) -> "Figure":
        """An observation's result, or another `view` of it, saved to `output` if that is given.

        `raster` picks one (point, line), and `instrument` one of those that observed together.
        """
        from isodb.output.figures import save
        from isodb.queries import products

        with running.open_views(self.path) as views:
            whose = (padded_tdt(tdt), Library(views.catalogue)[cal].name)
            figure = products.plot(views, products.Wish(*whose, view, instrument, detector, raster, settings or {}))
        if output is not None:
            save(figure, Path(output))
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
        is_own = not (product or "").lower().startswith("raw_")
        # ESA's headers keep their flaws.
        with nullcontext() if is_own else warnings.catch_warnings(action="ignore"):
            name, hdus = self._hdus(tdt, cal, product, instrument, detector, raster, settings or {})
            path = Path(output or f"{name}{padded_tdt(tdt)}.fits")
            with draft_of(path, overwrite) as draft:
                hdus.writeto(draft, "exception" if is_own else "ignore", checksum=is_own)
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

        return spectrum_of(self._hdus(tdt, cal, "spectrum", instrument, detector, raster, settings or {})[1])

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

        return image_of(self._hdus(tdt, cal, "map or cube", instrument, detector, None, settings or {})[1])

    def _hdus(self, tdt: str, cal: str | None, *choice: Any) -> tuple[str, "HDUList"]:
        from isodb.queries import products

        with running.open_views(self.path) as views:
            return products.export(views, products.Wish(padded_tdt(tdt), Library(views.catalogue)[cal].name, *choice))
