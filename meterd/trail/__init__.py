"""Audit events: who did what, written as RFC 5424 and sealed against change."""
