-- What makes two entries of a source list the same source: the name, or else the position to a third of an arcsecond.
CREATE OR REPLACE MACRO entry_key(name, ra, "dec") AS
coalesce(name_key(name), round(ra, 4) || ' ' || round("dec", 4))
