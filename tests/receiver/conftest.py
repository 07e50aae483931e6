from tests.support.commands import command_fixture
from tests.support.portal import open_portal_fixture, portal_fixture

__all__ = ["command_fixture", "open_portal_fixture", "portal_fixture"]
