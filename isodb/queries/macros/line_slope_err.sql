-- Standard error of line_slope, from the scatter.
CREATE OR REPLACE MACRO line_slope_err(y, x) AS
CASE WHEN regr_sxx(y, x) > 1e-12 AND regr_count(y, x) > 2 THEN line_scatter(y, x) / sqrt(regr_sxx(y, x)) END
