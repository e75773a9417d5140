"""Simulated LWS observations."""
