-- Length of a revolution.
CREATE OR REPLACE MACRO orbit_hours() AS $revolution_hours
