#!/bin/sh
# Starts Mosquitto, and rotates its log, which nothing else in a container does.
log=${LOG_FILE:-/mosquitto/log/mosquitto.log}

while sleep "${LOG_CHECK_SECONDS:-60}"; do
    if [ "$(stat -c %s "$log")" -gt "${LOG_MAX_BYTES:-100000000}" ]; then
        mv "$log" "$log-$(date -u +%Y%m%d-%H%M%S)"
        kill -HUP $$ # After the exec below, this is the broker.
        printf '%s\n' "$log"-* | sort -r | tail -n "+$((${LOG_KEEP:-9} + 1))" | xargs rm -f
    fi
done &

exec mosquitto -c "$(dirname "$0")/mosquitto.conf"
