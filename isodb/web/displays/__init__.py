"""How each kind of level is shown on an observation's page."""
