-- Sorts LWS's detectors by wavelength, and the pixels of an array by number.
CREATE OR REPLACE MACRO detector_order(detector) AS
(detector[:2] <> 'SW', split_part(detector, '-', 1), len(detector), detector)
