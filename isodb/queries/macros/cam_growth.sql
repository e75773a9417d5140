-- The share of a point source's light within `radius` arcsec, from a row of `cam_planes`. Beyond its table, what is
-- missing falls as one over the radius.
CREATE OR REPLACE MACRO cam_growth(growth, growth_step, radius) AS
CASE WHEN radius / growth_step >= len(growth) - 1 THEN 1 - (1 - growth[-1]) * (len(growth) - 1) * growth_step / radius
     ELSE growth[floor(radius / growth_step)::INTEGER + 1] * (1 - (radius / growth_step) % 1)
          + growth[floor(radius / growth_step)::INTEGER + 2] * ((radius / growth_step) % 1) END
