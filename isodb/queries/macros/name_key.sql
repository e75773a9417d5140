-- A name as it is compared: NGC 253, ngc0253 and NGC_253 agree, as do IRAS 05327-0529 and 05327-0529.
-- Most names are ASCII or begin with a digit, and are spared a slow replacement for that.
CREATE OR REPLACE MACRO name_key(name) AS
[nullif(if(key < 'A', key, regexp_replace(key, '^([A-Z]+)0+(\d)', '\1\2')), '')
 FOR key IN [if(starts_with(bare, 'IRAS'), bare[5:], bare)
             FOR bare IN [if(regexp_matches(name, '[^ -~]'), regexp_replace(upper(nfc_normalize(name)), '[\s\p{Z}_]', '', 'g'),
                             replace(replace(upper(name), ' ', ''), '_', ''))]]][1]
