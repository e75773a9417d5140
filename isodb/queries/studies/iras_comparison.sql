-- ISO against IRAS, source by source
-- The matches that meet every criterion of Gry et al. (2003), section 5.6.3. `iras_matches` has the others too,
-- and `iras_ratios` the means.
-- empty unless FROM listed_sources WHERE coalesce(fnu_12, fnu_25, fnu_60, fnu_100) IS NOT NULL: the archive has no list of IRAS fluxes; add one with `isodb ingest --catalog iras FILE`
-- empty unless FROM iso_photometry: no spectrum or ISOPHOT source lies in an IRAS band; ingest LSAN, SWAA or PPAP files, and run `isodb process`
-- empty unless FROM iras_matches: no listed source with a flux in the same band lies within match_radius of a target, or has its name; ISOPHOT's fluxes count only if their background was subtracted
-- empty: every match fails a criterion; `isodb study iras_matches` says which, and --set changes them
FROM iras_matches WHERE rejected IS NULL
ORDER BY cal_set, tdt, target, spectrum, catalog, len(band), band, "filter", iso_jy
