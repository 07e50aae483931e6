"""The receiver's database, on SQLite or PostgreSQL. No SQL error leaves it unwrapped."""
