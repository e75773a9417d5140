-- Every spectrum through every band that it overlaps, in the convention of IRAS and ISO:
-- the flux density at the reference wavelength of a source of constant nu F_nu that gives the same signal.
CREATE OR REPLACE MACRO band_fluxes() AS TABLE
WITH segments AS (
    SELECT *, lead(wavelength) OVER along AS next_wavelength, lead(response) OVER along AS next_response
    FROM bands WINDOW along AS (PARTITION BY band ORDER BY wavelength, response)
), centres AS (  -- the bins of 0.5% whose centres lie on each segment of a curve
    SELECT *, unnest(range(ceil(ln(wavelength) / bin_width() - 0.5)::INT, ceil(ln(next_wavelength) / bin_width() - 0.5)::INT)) AS bin
    FROM segments
), curves AS (
    SELECT band, bin, reference_wavelength, exp((bin + 0.5) * bin_width()) AS centre,
           (response + (next_response - response) * (centre - wavelength) / (next_wavelength - wavelength))
           * CASE WHEN per_photon THEN centre ELSE 1 END AS to_power
    FROM centres
), weights AS (  -- a bin's width in frequency goes as 1 / wavelength
    SELECT band, bin, to_power / sum(to_power) OVER (PARTITION BY band) AS share,
           share * reference_wavelength / centre AS weight
    FROM curves
), limits AS (
    SELECT band, reference_wavelength, min(bin) AS low, max(bin) AS high, ln(reference_wavelength) / bin_width() - 0.5 AS reference,
           list(weight ORDER BY bin) AS weights, list(share ORDER BY bin) AS shares
    FROM weights JOIN curves USING (band, bin) GROUP BY band, reference_wavelength
), pairs AS (  -- from `start` to `stop`, both included, a band and a spectrum overlap
    SELECT *, first_bin + len(flux_jy) - 1 AS last_bin, greatest(low, first_bin) AS start, least(high, last_bin) AS stop
    FROM binned_spectra(), limits
    WHERE start <= stop
), sums AS (
    SELECT * EXCLUDE (flux_jy, flux_err_jy, coverage, weights, shares, part_first_bin, part_edges, part_err_jy, part_problems, problems),
           weights[start - low + 1 : stop - low + 1] AS within,
           list_dot_product(within, flux_jy[start - first_bin + 1 : stop - first_bin + 1]) AS inside,
           coalesce(blue_jy * list_sum([w * exp(blue_index * bin_width() * (low + i - 1 - first_bin))
                                        FOR w, i IN weights[: start - low]]), 0)
           + coalesce(red_jy * list_sum([w * exp(red_index * bin_width() * i) FOR w, i IN weights[stop - low + 2 :]]), 0) AS beyond,
           list_zip(within, flux_err_jy[start - first_bin + 1 : stop - first_bin + 1]) AS errors,
           -- Unknown if bins without an error carry more than a hundredth of the band.
           CASE WHEN list_sum([pair[1] * (pair[2] IS NULL)::INT FOR pair IN errors]) <= 0.01 * list_sum(within)
                THEN sqrt(list_sum([(pair[1] * pair[2]) ^ 2 FOR pair IN errors])) END AS error,
           -- Each detector's dark and response move all of its bins at once. `i` counts detectors.
           [{'own': i, 'first': greatest(start, own_first),
             'last': least(stop, own_first + part_edges[i + 1] - part_edges[i] - 1)} FOR own_first, i IN part_first_bin] AS reaches,
           [part FOR part IN reaches IF part.first <= part.last] AS parts,
           sqrt(list_sum([list_dot_product(
               weights[part.first - low + 1 : part.last - low + 1],
               part_err_jy[part_edges[part.own] + part.first - part_first_bin[part.own] + 1
                           : part_edges[part.own] + part.last - part_first_bin[part.own] + 1]) ^ 2 FOR part IN parts]))
           * list_sum(weights) / nullif(list_sum(within), 0) AS systematic,
           joined_problems([problems] || [nullif(part_problems[part.own], '') FOR part IN parts
                                          IF list_sum(shares[part.first - low + 1 : part.last - low + 1]) > 0.05]) AS own_problems,
           list_dot_product(shares[start - low + 1 : stop - low + 1],
                            coverage[start - first_bin + 1 : stop - first_bin + 1]) AS covered,
           CASE WHEN reference >= first_bin THEN
               flux_jy[floor(reference)::INT - first_bin + 1] * (1 - (reference - floor(reference)))
               + flux_jy[floor(reference)::INT - first_bin + 2] * (reference - floor(reference)) END AS at_reference
    FROM pairs
)
SELECT * EXCLUDE (within, errors, reaches, parts), inside + beyond AS flux_jy,
       sqrt(error ^ 2 + coalesce(systematic, 0) ^ 2) AS flux_err_jy, least(covered, 1) AS coverage,
       joined_problems([own_problems, CASE WHEN covered < 0.75 THEN 'extrapolated' END]) AS problems,
       beyond / nullif(inside + beyond, 0) AS extrapolated,
       -- An allowance, not a measurement: the farther a power law has to reach, the less it is worth.
       abs(beyond) * greatest(0.2, least(abs(extrapolated), 1)) AS extrapolation_err_jy,
       (inside + beyond) / nullif(at_reference, 0) AS colour_correction
FROM sums
