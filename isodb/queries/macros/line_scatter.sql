-- Standard deviation of y about its least-squares line in x, or about its mean where x does not vary.
CREATE OR REPLACE MACRO line_scatter(y, x) AS
CASE WHEN regr_sxx(y, x) > 0 AND regr_count(y, x) > 2
     THEN sqrt(greatest(regr_syy(y, x) - regr_sxy(y, x) ^ 2 / regr_sxx(y, x), 0) / (regr_count(y, x) - 2))
     ELSE stddev(y) END
