"""Users' band response curves."""

from dataclasses import dataclass

from isodb.errors import InputError, UsageError
from isodb.files.account import Account
from isodb.files.formats import read_tables
from isodb.files.sources import Source
from isodb.files.tables import UserTable
from isodb.ingest import choices, curves, headings
from isodb.ingest.user_tables import UserFile
from isodb.output.cells import strictly_rising
from isodb.schema.spectra import BANDS
from isodb.store.tables import conform

_ROLES = ("wavelength", "response")


@dataclass(frozen=True)
class BandOptions:
    """What the user says of a response curve; see `Archive.ingest_band`."""

    response: str | None = None
    reference_wavelength: float | None = None
    wavelength_unit: str | None = None
    columns: choices.Given = None
    table: str | int | None = None


def _is_per_photon(table: UserTable, given: str | None) -> bool:
    """The two readings can differ by 9% in a wide band, so neither is assumed. SVO's files may say which."""
    response = given or {"0": "energy", "1": "photon"}.get(str(table.meta.get("DetectorType")))
    if response not in ("photon", "energy"):
        raise UsageError("the file does not say what its response is per; give --response photon or energy")
    return response == "photon"


def read_band(source: Source, name: str, options: BandOptions) -> UserFile:
    """A band's response curve, from a plain table."""
    wished = choices.wishes(options.columns, _ROLES, len(_ROLES))
    tables = [curves.unrolled(table) for table in read_tables(source, curves.NAMES | choices.headings(wished))]
    found, notes = choices.usable(
        tables,
        options.table,
        lambda table: curves.two_columns(table, choices.resolve(table, wished), "response", curves.RESPONSE),
    )
    table, names = choices.only_one(tables, found)
    account = Account(source.name, table, notes=notes)
    curves.ask_for_units(table, names, [options.wavelength_unit])
    unit = curves.unit_of(
        table, names[0], "wavelength", options.wavelength_unit, choices.resolve(table, wished), account
    )
    headings.check_linear(table, names[1])
    curve = curves.read_curve(table, names, unit, {}, account)
    if not curve.values.sum() > 0:
        raise InputError("its response is not positive")
    is_per_photon = _is_per_photon(table, options.response)
    account.take("response", names[1], unit="per photon" if is_per_photon else "per unit energy")
    reference = options.reference_wavelength
    first, last = curve.wavelength[[0, -1]]
    if reference is None:
        raise UsageError("give --reference-wavelength: the wavelength in um at which the band's fluxes are quoted")
    if not first <= reference <= last:
        raise UsageError(
            f"the reference wavelength must lie in the band, {first:g} to {last:g} um; "
            f"if the file's wavelengths are not in {unit}, give --wavelength-unit"
        )
    constants = {"band": name, "per_photon": is_per_photon, "reference_wavelength": float(reference)}
    columns = {key: [value] * len(curve.rows) for key, value in constants.items()}
    # A table's rows have no order, so the two ends of a step must differ in wavelength.
    rows = conform(BANDS, {**columns, "wavelength": strictly_rising(curve.wavelength), "response": curve.values})
    return UserFile("band", name, source, {BANDS.name: rows}, table.simulated, [account])
