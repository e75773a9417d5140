"""A source list that grows file by file. Folders are those of faults/readers in ISODB_TEST_DATA."""

import pytest
from support.helpers import one
from support.tables import rows


@pytest.fixture
def add(empty, file):
    names = iter(range(100))

    def ingest(text, **options):
        report = empty.ingest_catalog("c", file(text, f"{next(names)}.csv"), **options)
        assert report.failed == []
        return report.understood[0]

    return ingest


def both(archive, columns):
    found = rows(archive, f"SELECT {columns} FROM listed_sources ORDER BY ALL")
    assert found == rows(archive, f"SELECT {columns} FROM catalog_c ORDER BY ALL")
    return found


def test_list_entries_replaced(empty, add):
    """The fault readers/list-entries-replaced."""
    add("name,ra,dec,fnu_60\nM 1-11,107.8,-19.85,10\nIRS 1,83.8,-5.4,100\nIRS 1,348.4,61.47,200\n")
    assert "1 entries were merged" in add("name,class\nM 1-11,PN\n")
    assert "1 new entries share a name" in add("name,ra,dec,fnu_60\nIRS 1,290.9,14.5,7\n")
    assert both(empty, "name, ra, fnu_60, class") == [
        ("IRS 1", 83.8, 100, None),
        ("IRS 1", 290.9, 7, None),
        ("IRS 1", 348.4, 200, None),
        ("M 1-11", 107.8, 10, "PN"),
    ]
    empty.gc()
    empty.compact()
    assert "replaced 2 known values (1 of ra, 1 of fnu_60)" in add("name,ra,dec,fnu_60\nIRS 1,83.801,-5.4,5\n")
    assert (len(both(empty, "ra")), empty.verify()) == (4, [])


def test_row_numbers_as_names(empty, readers):
    for name in ("north.csv", "south.csv"):
        empty.ingest_catalog("c", readers / "row-numbers-as-names" / name)
    assert both(empty, "ra") == [(10,), (11,), (200,), (201,), (202,)]


def test_a_name_that_could_be_of_two_sources_joins_neither(empty, add):
    add("name,ra,dec\nA,1,1\nA,2,2\n")
    add("name,class\nA,star\n")
    assert both(empty, "ra, class") == [(1, None), (2, None), (None, "star")]


def test_other_observations_of_a_source_stay(empty, add):
    add("name,tdt,class\nA,10000101,x\nA,10000102,y\n")
    add("name,tdt,class\nA,10000102,z\nA,10000103,w\n")
    assert both(empty, "class") == [("w",), ("x",), ("z",)]


def test_a_new_flux_does_not_inherit_an_error_or_a_limit(empty, add):
    add("name,fnu_60,fnu_60_err,fqual_60\nA,1,0.1,1\nB,2,0.2,3\n")
    add("name,fnu_60\nA,9\nB,2\n")
    assert both(empty, "fnu_60, fnu_60_err, fqual_60") == [(2, 0.2, 3), (9, None, None)]


def test_columns_keep_their_types_and_units_across_files(empty, add):
    add("name,id,size [arcsec]\nA,4111222333444555601,30\n")
    add("name,id,size [arcmin]\nB,,2\n")
    assert rows(empty, "SELECT id, size, size_ FROM catalog_c ORDER BY name") == [
        (4111222333444555601, 30, None),
        (None, None, 2),
    ]


def test_a_file_that_is_read_anew_takes_back_what_it_gave(empty, file):
    first = file("name,f60\nA,1\nB,2\n", "first.csv")
    second = file("name,f60,x\nA,7,8\n", "second.csv")
    for path in (first, second, file("name,class\nB,star\n")):
        empty.ingest_catalog("c", path)
    assert empty.ingest_catalog("c", first).unchanged
    empty.ingest_catalog("c", second, columns={"fnu_60": "none", "fnu_100": "x"})
    assert rows(empty, "SELECT fnu_60, fnu_100, class FROM listed_sources ORDER BY entry") == [
        (1, 8, None),
        (2, None, "star"),
    ]
    assert (one(empty, "SELECT count(*) FROM user_tables"), empty.verify()) == (3, [])
