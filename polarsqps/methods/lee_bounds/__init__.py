"""Bounds on effects when treatment changes whose outcome is seen (Lee and Liu, 2025)."""
