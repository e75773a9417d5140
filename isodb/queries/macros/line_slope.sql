-- Slope of the least-squares line; NULL where x does not vary, beyond rounding.
CREATE OR REPLACE MACRO line_slope(y, x) AS CASE WHEN regr_sxx(y, x) > 1e-12 THEN regr_slope(y, x) END
