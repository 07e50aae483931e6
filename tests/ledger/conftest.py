from tests.support.ledger import billing_fixture, http_fixture, location_fixture, service_fixture

__all__ = ["billing_fixture", "http_fixture", "location_fixture", "service_fixture"]
