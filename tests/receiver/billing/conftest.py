from tests.support.billing import clerk_fixture, open_clerk_fixture

__all__ = ["clerk_fixture", "open_clerk_fixture"]
