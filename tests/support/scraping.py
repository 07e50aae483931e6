"""Reads the sidecar's monitoring port, with Prometheus's own parser."""

import contextlib
import http.client

from prometheus_client.parser import text_string_to_metric_families


def get(port, path):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", path)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


def metrics(port):
    families = text_string_to_metric_families(get(port, "/metrics")[1])
    return {sample.name: sample.value for family in families for sample in family.samples}
