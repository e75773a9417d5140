-- Orbital phase at a time key of the observation `o`, a row of the view of that name.
CREATE OR REPLACE MACRO phase_at(o, itk) AS
o.orbit_phase + (epoch(o.itk_zero_utc - o.start_utc) + itk * o.itk_seconds) / 3600 / orbit_hours()
