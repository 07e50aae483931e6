"""Records on the trail which settings have changed since the last start.

The database keeps a digest of each setting, so the trail names a setting without showing its value.
"""

import json
import socket

from sqlalchemy import select

from meterd.config.diff import differing, digests_of
from meterd.db.database import upsert
from meterd.db.schema import settings_in_force
from meterd.receiver.context import Service
from meterd.receiver.settings import Settings
from meterd.trail.events import Kind, Point

_VERSION = 1


def record_changes(service: Service, settings: Settings) -> None:
    """Blocks. A receiver new to the database is compared with the one that started last."""
    name, table = f"{socket.gethostname()}:{settings.folder}", settings_in_force
    digests = digests_of(
        settings, service.identity.wrapping.pem(), receiver_key=service.identity.public
    )
    order = (table.c.receiver == name).desc(), table.c.since.desc()
    with service.database.reading() as connection:
        text = connection.scalar(select(table.c.digests).order_by(*order).limit(1))
    before = json.loads(text or "{}")
    if before.get("version") == _VERSION and (
        keys := differing(before["digests"], digests, settings)
    ):
        service.trail.record(Kind.CONFIG_CHANGE, Point.OUTPUT, keys=",".join(keys))
    values = {
        "since": int(service.clock.now()),
        "digests": json.dumps({"version": _VERSION, "digests": digests}),
    }
    with service.database.writing() as connection:
        statement = upsert(connection, table).values(receiver=name, **values)
        connection.execute(
            statement.on_conflict_do_update(index_elements=["receiver"], set_=values)
        )
