-- ISO against IRAS, source by source
-- The matches that meet every criterion of Gry et al. (2003), section 5.6.3. `iras_matches` has the others too,
-- and `iras_ratios` the means.
FROM iras_matches WHERE rejected IS NULL
ORDER BY cal_set, tdt, target, spectrum, catalog, len(band), band, "filter", iso_jy
