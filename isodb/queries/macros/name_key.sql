-- A name as it is compared: NGC 253, ngc0253 and NGC_253 agree, as do IRAS 05327-0529 and 05327-0529.
CREATE OR REPLACE MACRO name_key(name) AS
nullif(regexp_replace(regexp_replace(regexp_replace(upper(nfc_normalize(name)), '[\s\p{Z}_]', '', 'g'), '^IRAS', ''),
                      '^([A-Z]+)0+(\d)', '\1\2'), '')
