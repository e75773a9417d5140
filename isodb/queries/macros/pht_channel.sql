-- A pixel of ISOPHOT by one name: P3, C100-5, S-17.
CREATE OR REPLACE MACRO pht_channel(detector, pixel) AS
CASE WHEN detector[1] = 'P' THEN detector ELSE detector || '-' || pixel END
