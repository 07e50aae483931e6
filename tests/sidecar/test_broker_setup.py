from pathlib import Path

import pytest

from meterd.errors import ConfigError
from meterd.sidecar.broker_setup import find_mosquitto
from meterd.sources.mosquitto.plugin import LOG_TYPES

PLUGIN = Path("/lib/meterd_mosquitto.so")
TO_FILE = "log_dest file /logs/m.log\n"
TYPES = tuple(f"log_type {kind}" for kind in LOG_TYPES)


@pytest.mark.parametrize(
    ("text", "plugin", "lines"),
    [
        (f"{TO_FILE}log_type all", None, ()),
        (f"{TO_FILE}#log_type all", None, ("log_type all",)),
        (f"{TO_FILE}log_type all\nconnection_messages false", None, ("connection_messages true",)),
        (TO_FILE, PLUGIN, (f"plugin {PLUGIN}", *TYPES)),
        (f"{TO_FILE}plugin {PLUGIN}\n{TYPES[0]}", None, TYPES[1:]),
    ],
)
def test_only_the_missing_lines_are_offered(tmp_path, text, plugin, lines):
    (conf := tmp_path / "mosquitto.conf").write_text(text)
    found = find_mosquitto(tmp_path, conf, plugin)
    assert (found.log, found.file, found.lines) == (Path("/logs/m.log"), conf, lines)


@pytest.mark.parametrize("line", ["log_type all", "per_listener_settings true"])
def test_the_plugin_is_refused_where_it_would_save_nothing_or_miss_a_listener(tmp_path, line):
    (conf := tmp_path / "mosquitto.conf").write_text(f"{line}\nlistener 1883\nlistener 8883\n")
    with pytest.raises(ConfigError, match=line):
        find_mosquitto(tmp_path, conf, PLUGIN)


def test_a_broker_without_a_log_file_is_offered_debians(tmp_path):
    assert find_mosquitto(tmp_path, None, None) is None
    (conf := tmp_path / "mosquitto.conf").write_text("log_dest syslog\nlog_type all\n")
    expected = f"log_dest file {tmp_path}/var/log/mosquitto/mosquitto.log"
    assert find_mosquitto(tmp_path, conf, None).lines == (expected,)
