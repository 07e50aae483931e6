"""The vendor's service: it takes lines, gives receipts, and shows the figures."""
