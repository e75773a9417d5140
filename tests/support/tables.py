"""Ingesting users' tables, and what is then stored of them."""


def points(archive, path, **options):
    assert archive.ingest_spectrum(path, "T", **options).failed == []
    return archive.sql("SELECT wavelength, flux_jy, flux_err_jy FROM spectra ORDER BY 1").polars().to_numpy()


def listed(archive, path, shown, **options):
    assert archive.ingest_catalog("c", path, replace=True, **options).failed == []
    return rows(archive, f"SELECT {shown} FROM listed_sources ORDER BY entry")


def rows(archive, query):
    return archive.sql(query).polars().rows()
