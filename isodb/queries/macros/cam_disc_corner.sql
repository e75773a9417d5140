-- Signed area that a disc of radius r about the origin shares with the rectangle from the origin to (x, y).
CREATE OR REPLACE MACRO cam_disc_corner(x, y, r) AS
sign(x) * sign(y) * r * r * CASE
    WHEN x * x + y * y <= r * r THEN abs(x * y) / (r * r)
    ELSE pi() / 4 - cam_disc_cap(least(abs(x) / r, 1)) - cam_disc_cap(least(abs(y) / r, 1))
END
