"""Verifying a sealed trail, or one of Acra's logs."""
