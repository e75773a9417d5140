"""Keeps all that is derived up to date. It is handed the steps, and knows no instrument."""
