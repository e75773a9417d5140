WITH points AS (
    SELECT cal_set, tdt, 'LWS' AS instrument, wavelength, flux_jy, flux_err_jy, detector AS part, raster_point, raster_line,
           problems, simulated
    FROM lws_spectra
    UNION ALL BY NAME
    SELECT cal_set, tdt, 'SWS' AS instrument, wavelength, flux_jy, flux_err_jy, band AS part, problems, simulated
    FROM sws_spectra WHERE nominal
    UNION ALL BY NAME
    SELECT cal_set, tdt, 'PHT' AS instrument, wavelength, flux AS flux_jy, flux_err AS flux_err_jy,
           'measurement ' || measurement AS part, raster_point, raster_line, pht_problems(status, subtracted) AS problems,
           simulated
    FROM pht_spectra WHERE valid
)
SELECT p.*, target, origin
FROM points p JOIN origins() USING (cal_set, tdt, instrument) JOIN observations USING (tdt, instrument)
UNION ALL BY NAME
SELECT s.*, instrument, 'user' AS origin
FROM spectra s JOIN spectra_binned USING (spectrum, target)
