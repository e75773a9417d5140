-- The nearest value from -1 to 1.
CREATE OR REPLACE MACRO cam_clipped(x) AS least(greatest(x, -1), 1)
